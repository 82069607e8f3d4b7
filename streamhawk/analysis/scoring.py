"""What a model makes of sorted events: their exact log-likelihood, residuals, intensity and origin."""

from collections.abc import Iterator

import numpy as np

from streamhawk.core.arrays import Codes, Floats
from streamhawk.core.model.predictor import BASELINE, EXCITATION, Predictor
from streamhawk.core.time.entries import PAUSE, Entries

_CHUNK = 2**15


def _pieces(predictor: Predictor, events: Entries) -> Iterator[tuple[Codes, Floats, Floats]]:
    for begin in range(0, len(events), _CHUNK):
        piece = events[begin : begin + _CHUNK]
        yield piece.codes, *predictor.run(piece)


def _after_history(predictor: Predictor, events: Entries, start: float) -> Predictor:
    for _ in _pieces(predictor, events):
        pass
    predictor.wait(start)
    return predictor


def log_likelihood(predictor: Predictor, events: Entries, first: int, start: float, end: float) -> float:
    """Return ``Σ log λ(t_r) − ∫λ dt`` from ``start`` to ``end``. The events before position ``first`` are history."""
    predictor, total = _after_history(predictor, events[:first], start), 0.0
    for own, intensities, expected in _pieces(predictor, events[first:]):
        total += np.log(intensities[np.arange(len(own)), own]).sum() - expected.sum()
    return float(total - predictor.wait(end)[1].sum())


def residuals(predictor: Predictor, events: Entries) -> Floats:
    """Return ``∫λ_i dt`` from each event back to the one before it in its channel ``i``, where there is one."""
    carried, found = np.full(len(predictor.baselines), np.nan), [np.empty(0)]
    for own, _, expected in _pieces(predictor, events):
        values = np.empty(len(own))
        for channel, column in enumerate(expected.T):
            at = np.flatnonzero(own == channel)
            parts = np.add.reduceat(np.append(column, 0.0), np.append(0, at + 1))
            parts[0] += carried[channel]
            values[at], carried[channel] = parts[:-1], parts[-1]
        found.append(values[~np.isnan(values)])
    return np.concatenate(found)


def intensities(predictor: Predictor, events: Entries, at: Floats) -> Floats:
    """Return each channel's intensity at the times ``at``, in rows. Events at that very time do not count."""
    both = Entries.join(Entries(at, np.full(len(at), PAUSE, np.int8)), events)
    order = np.argsort(both.times, kind="stable")
    pieces = [np.empty((0, len(predictor.baselines)))]
    pieces += [values[own < 0] for own, values, _ in _pieces(predictor, both[order])]
    found = np.empty((len(at), len(predictor.baselines)))
    found[order[order < len(at)]] = np.concatenate(pieces)
    return found.T


def triggered(predictor: Predictor, events: Entries) -> Floats:
    """For each event, the share of its intensity that earlier events caused (Zhuang, Ogata and Vere-Jones, 2002)."""
    found = np.empty(len(events))
    for begin in range(0, len(events), _CHUNK):
        piece = events[begin : begin + _CHUNK]
        parts = predictor.trace(piece)[np.arange(len(piece)), piece.codes]
        found[begin : begin + _CHUNK] = parts[:, EXCITATION] / (parts[:, EXCITATION] + parts[:, BASELINE])
    return found
