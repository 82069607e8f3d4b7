"""Express the features of one ladder by those of another."""

from functools import lru_cache

import numpy as np

from streamhawk.core import basis
from streamhawk.core.arrays import Floats
from streamhawk.core.ladder import Ladder

_CLOSE = 3e-3


def translation(old: Ladder, new: Ladder, span: float) -> Floats:
    """Return ``T`` with ``ξ_new ≈ T ξ_old`` for any stream no longer than ``span``.

    A feature that both ladders have is copied. Any other is fitted, over the lags that can have occurred, by
    those of the nearest old rungs, with its mass kept. Between rungs of full order the ladder is so
    overcomplete that the fit is good to several digits.
    """
    matrix = np.zeros((new.size, old.size))
    matrix[new.constant, old.constant] = 1.0
    for rate, rows in zip(new.rates, new.blocks, strict=True):
        distance = np.abs(np.log(np.array(old.rates) / rate))
        near = np.argsort(distance)[:6]
        columns = np.concatenate([old.blocks[rung] for rung in near])
        shared = min(len(rows), old.orders[near[0]]) if distance[near[0]] < 1e-9 else 0
        part = np.eye(len(rows), len(columns))
        if shared < len(rows):
            rungs = tuple((old.rates[rung] / rate, old.orders[rung]) for rung in near)
            part[shared:] = _fit_functions(len(rows), rungs, span * rate)[0][shared:]
        for source in range(new.channels):
            matrix[np.ix_(rows + source, columns + source)] = part
    return matrix


def interpolation(order: int, rungs: tuple[tuple[float, int], ...]) -> Floats:
    """Return as many of the first ``order`` functions at rate 1 as these rungs reproduce closely, as rows."""
    mix, errors = _fit_functions(order, rungs, np.inf)
    return mix[: int(np.cumprod(errors < _CLOSE).sum())]


# Every question about the present asks for the same fits, until the next batch or the next model.
@lru_cache(maxsize=512)
def _fit_functions(order: int, rungs: tuple[tuple[float, int], ...], span: float) -> tuple[Floats, Floats]:
    """Fit the first ``order`` functions at rate 1 by those of other rungs, on lags up to ``span``.

    Returns the coefficients of each, and its relative error.
    """
    rates = [1.0, *(rate for rate, _ in rungs)]
    last = min(span, basis.horizon(order) / min(rates))
    edges = np.append(0.0, np.geomspace(min(1e-4 / max(rates), last / 1e3), last, 600))
    lags, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)

    def sampled(rate: float, count: int) -> Floats:
        values = rate * basis.laguerre(rate * lags, count)
        return np.vstack([values * np.sqrt(widths)[:, None], 100 * widths @ values / np.sqrt(min(span, 1.0))])

    given = np.hstack([sampled(*rung) for rung in rungs])
    norms = np.linalg.norm(given[:-1], axis=0) + 1e-300
    # The ridge keeps the coefficients small, which would otherwise magnify rounding in the old statistics.
    ridge = 1e-3 * np.eye(len(norms))
    wanted = np.vstack([sampled(1.0, order), np.zeros((len(norms), order))])
    system = np.vstack([given / norms, ridge])
    mix = np.linalg.lstsq(system, wanted, rcond=None)[0]
    return mix.T / norms, np.linalg.norm(system @ mix - wanted, axis=0) / np.linalg.norm(wanted[: len(lags)], axis=0)
