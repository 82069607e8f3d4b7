"""The exact log-likelihood and the residuals of a model on sorted events."""

from collections.abc import Iterator

import numpy as np

from streamhawk.core.arrays import Codes, Floats, mark
from streamhawk.core.parameters import Parameters
from streamhawk.core.predictor import Predictor

_CHUNK = 2**15


def _pieces(predictor: Predictor, times: Floats, codes: Codes) -> Iterator[tuple[Codes, Floats, Floats]]:
    for begin in range(0, len(times), _CHUNK):
        own = codes[begin : begin + _CHUNK]
        yield own, *predictor.run(times[begin : begin + _CHUNK], own)


def _after_history(parameters: Parameters, times: Floats, codes: Codes, start: float) -> Predictor:
    predictor = Predictor.of(parameters)
    for _ in _pieces(predictor, times, codes):
        pass
    predictor.run(*mark(start, -1))
    return predictor


def log_likelihood(parameters: Parameters, times: Floats, codes: Codes, first: int, start: float, end: float) -> float:
    """Return ``Σ log λ(t_r) − ∫λ dt`` from ``start`` to ``end``. The events before position ``first`` are history."""
    predictor, total = _after_history(parameters, times[:first], codes[:first], start), 0.0
    for own, intensities, expected in _pieces(predictor, times[first:], codes[first:]):
        total += np.log(intensities[np.arange(len(own)), own]).sum() - expected.sum()
    return float(total - predictor.run(*mark(end, -1))[1].sum())


def residuals(parameters: Parameters, times: Floats, codes: Codes) -> Floats:
    """Return ``∫λ_i dt`` from each event back to the one before it in its channel ``i``, where there is one."""
    carried, found = np.full(len(parameters.baselines), np.nan), [np.empty(0)]
    for own, _, expected in _pieces(Predictor.of(parameters), times, codes):
        values = np.empty(len(own))
        for channel, column in enumerate(expected.T):
            at = np.flatnonzero(own == channel)
            parts = np.add.reduceat(np.append(column, 0.0), np.append(0, at + 1))
            parts[0] += carried[channel]
            values[at], carried[channel] = parts[:-1], parts[-1]
        found.append(values[~np.isnan(values)])
    return np.concatenate(found)
