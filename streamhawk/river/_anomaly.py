"""The anomaly detector."""

from collections.abc import Iterator
from typing import Any

from river import base

from streamhawk.river._keyed import Keyed
from streamhawk.river._stream import Stream
from streamhawk.river._streams import Event


class HawkesAnomaly(Keyed, base.AnomalyDetector):
    """Score how surprising the timing of an event is, from 0 to 1, under a Hawkes model of the earlier events.

    Evidence builds up over a run of events that come faster than the model can explain, so a sustained burst scores
    high and the stream's ordinary clusters do not. On a stream that follows its model, about a share ``p`` of the
    events score above ``1 − p``, for small ``p``. A key's first 128 events score 0.

    A silence does not raise the score. river's filters hide anomalies from their detector, which would take that for
    more silence and never recover.

    Parameters
    ----------
    time
        The field of ``x`` that holds the time: a number or a time stamp.
    by
        A field, or a list of fields. Each of its values is an independent stream.
    channel
        The field that holds the channel of a network. Give the labels as ``channels=[...]``.
    mark
        The field that holds each event's mark: a number, such as a size, on which its effect may depend.
    max_keys
        Beyond this many keys, the one that has been idle longest is forgotten. None keeps all.
    options
        Those of ``HawkesIdentifier``, such as ``half_life``.

    Examples
    --------
    >>> import streamhawk as sh
    >>> detector = HawkesAnomaly()
    >>> for t in sh.HawkesModel.exponential(1.0, [0.5], [5.0]).simulate(2000, seed=1):
    ...     detector.learn_one({"t": t})
    >>> for step in range(50):
    ...     detector.learn_one({"t": 2000 + step / 50})
    >>> detector.score_one({"t": 2001.0}) > 0.999
    True
    """

    def score_one(self, x: dict[Any, Any]) -> float:
        """Return the score of an event. Changes nothing, unless ``learn_one`` has been coming late."""
        return self._scheduler.read(*self._event(x), x)

    def _respond(self, stream: Stream, event: Event) -> float:
        _, time, channel = event
        return stream.score(time, channel)

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"time": "Time"}  # in the data that river checks anomaly detectors with
