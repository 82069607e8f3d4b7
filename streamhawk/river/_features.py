"""The transformer."""

from collections.abc import Hashable, Iterator
from dataclasses import astuple
from typing import Any

from river import base

from streamhawk.river._keyed import Keyed
from streamhawk.river._robust import Winsorizer, compress
from streamhawk.river._stream import Stream
from streamhawk.river._streams import Event


class HawkesFeatures(Keyed, base.Transformer):
    """Describe each event by what a Hawkes model of the earlier events expected at its time.

    The features are ``intensity``, ``excitation_share`` (the part of the intensity that earlier events caused),
    ``branching_ratio`` and ``residual`` (the events expected since the last one). In a network they are those of the
    event's channel, and ``intensity_<label>`` is added for every channel. For a key's first 128 events, the model is
    a constant rate.

    Only events with an earlier stamp count, so the features are the same before and after ``learn_one``. Where
    labels are delayed, an event counts when it is first transformed, and keeps its features until it is learned.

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
    robust
        Give features that are safe for a linear model behind a ``StandardScaler``: ``log_intensity``,
        ``excitation_share``, ``branching_ratio`` and ``gap_quantile``, each kept near its running mean.
    options
        Those of ``HawkesIdentifier``, such as ``half_life``.

    Examples
    --------
    >>> import streamhawk as sh
    >>> features = HawkesFeatures()
    >>> for t in sh.HawkesModel.exponential(1.0, [0.5], [5.0]).simulate(5000, seed=1):
    ...     features.learn_one({"t": t})
    >>> later = features.transform_one({"t": t + 60})
    >>> round(later["intensity"]), round(later["excitation_share"]), round(later["branching_ratio"], 1)
    (1, 0, 0.5)
    """

    def __init__(
        self,
        time: Hashable = "t",
        by: Hashable | list[Hashable] | None = None,
        channel: Hashable | None = None,
        *,
        mark: Hashable | None = None,
        max_keys: int | None = None,
        robust: bool = False,
        **options: Any,
    ) -> None:
        self.robust, self._winsorizer = robust, Winsorizer()
        self._learned: tuple[Event | None, dict[Any, Any]] = None, {}
        super().__init__(time, by, channel, mark=mark, max_keys=max_keys, **options)

    def transform_one(self, x: dict[Any, Any]) -> dict[Any, Any]:
        """Return the features of an event. Changes nothing, unless ``learn_one`` has been coming late."""
        event, mark = self._event(x)
        features = self._scheduler.read(event, mark, x)
        return dict(self._learned[1] if event == self._learned[0] else features)

    def learn_one(self, x: dict[Any, Any]) -> None:
        """Learn an event. If it is refused, nothing changes."""
        event, mark = self._event(x)
        self._scheduler.learn(event, mark, x)
        if self.robust:
            # Kept, because the limits move as soon as they have learned it.
            if event != self._learned[0]:
                self._learned = event, self._scheduler.read(event, mark, x)
            self._winsorizer.learn(self._learned[1])

    def _respond(self, stream: Stream, event: Event) -> dict[str, float]:
        _, time, channel = event
        readings, radius = stream.read(time)
        intensity, excitation, residual, _ = readings[stream.code(channel)]
        features = {
            "intensity": intensity,
            "excitation_share": excitation and excitation / intensity,
            "branching_ratio": radius,
            "residual": residual,
        }
        for label, reading in zip(stream.labels or (), readings, strict=False):
            features[f"intensity_{label}"] = reading[0]
        return self._winsorizer.limit(compress(features)) if self.robust else features

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_moments": astuple(self._winsorizer)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._winsorizer = Winsorizer(*state.get("_moments", ()))

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"time": "ordinal_date"}  # in the data that river checks transformers with
