"""The transformer."""

from collections.abc import Iterator
from typing import Any

from river import base

from streamhawk.river._keyed import Keyed


class HawkesFeatures(Keyed, base.Transformer):
    """Describe each event by what a Hawkes model of the earlier events expected at its time.

    The features are ``intensity``, ``excitation_share`` (the part of the intensity that earlier events caused),
    ``branching_ratio`` and ``residual`` (the events expected since the last one). In a network they are those of the
    event's channel, and ``intensity_<label>`` is added for every channel. For a key's first 128 events, the model is
    a constant rate.

    Only events with an earlier stamp count, so the features are the same before and after ``learn_one``.

    Parameters
    ----------
    time
        The field of ``x`` that holds the time: a number or a time stamp.
    by
        A field, or a list of fields. Each of its values is an independent stream.
    channel
        The field that holds the channel of a network. Give the labels as ``channels=[...]``.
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

    def transform_one(self, x: dict[Any, Any]) -> dict[Any, Any]:
        """Return the features of an event. Changes nothing."""
        _, stream, time, channel = self._event(x)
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
        return features

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"time": "ordinal_date"}  # in the data that river checks transformers with
