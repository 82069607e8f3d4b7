"""The exact log-likelihood and the residuals of a model on sorted events."""

from collections.abc import Iterator

import numpy as np

from streamhawk.core.arrays import Codes, Floats
from streamhawk.core.model.parameters import Parameters
from streamhawk.core.model.predictor import Predictor
from streamhawk.core.time.entries import Entries

_CHUNK = 2**15


def _pieces(predictor: Predictor, events: Entries) -> Iterator[tuple[Codes, Floats, Floats]]:
    for begin in range(0, len(events), _CHUNK):
        piece = events[begin : begin + _CHUNK]
        yield piece.codes, *predictor.run(piece)


def _after_history(parameters: Parameters, events: Entries, start: float) -> Predictor:
    predictor = Predictor.of(parameters)
    for _ in _pieces(predictor, events):
        pass
    predictor.wait(start)
    return predictor


def log_likelihood(parameters: Parameters, events: Entries, first: int, start: float, end: float) -> float:
    """Return ``Σ log λ(t_r) − ∫λ dt`` from ``start`` to ``end``. The events before position ``first`` are history."""
    predictor, total = _after_history(parameters, events[:first], start), 0.0
    for own, intensities, expected in _pieces(predictor, events[first:]):
        total += np.log(intensities[np.arange(len(own)), own]).sum() - expected.sum()
    return float(total - predictor.wait(end)[1].sum())


def residuals(parameters: Parameters, events: Entries) -> Floats:
    """Return ``∫λ_i dt`` from each event back to the one before it in its channel ``i``, where there is one."""
    carried, found = np.full(len(parameters.baselines), np.nan), [np.empty(0)]
    for own, _, expected in _pieces(Predictor.of(parameters), events):
        values = np.empty(len(own))
        for channel, column in enumerate(expected.T):
            at = np.flatnonzero(own == channel)
            parts = np.add.reduceat(np.append(column, 0.0), np.append(0, at + 1))
            parts[0] += carried[channel]
            values[at], carried[channel] = parts[:-1], parts[-1]
        found.append(values[~np.isnan(values)])
    return np.concatenate(found)
