"""Express the features of one filter bank by those of another."""

from functools import lru_cache

import numpy as np

from streamhawk.core.arrays import TINY, Floats
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.design.laguerre import horizon, laguerre

# Each pole as its rate, relative to the one that is wanted, and its order.
Poles = tuple[tuple[float, int], ...]

# The relative error under which a function counts as reproduced.
_CLOSE = 3e-3
# Poles further off than the nearest few add nothing to a fit.
_NEAREST = 6
# The lags of a fit, which are spaced geometrically from this share of the fastest time scale.
_LAGS, _FIRST_LAG = 600, 1e-4
# The weight of a function's mass in the fit, beside that of its shape.
_MASS_WEIGHT = 100.0
# Keeps the coefficients small, which would otherwise magnify rounding in the old statistics.
_RIDGE = 1e-3


def translation(old: FilterBank, new: FilterBank, span: float) -> Floats:
    """Return ``T`` with ``χ_new ≈ T χ_old`` for any stream no longer than ``span``.

    A feature that both banks have is copied. Any other is fitted, over the lags that can have occurred, by those of
    the nearest old poles, with its mass kept. Between poles of full order the bank is so overcomplete that the fit is
    good to several digits.
    """
    matrix = np.zeros((new.size, old.size))
    for rate, rows in zip(new.rates, new.by_pole, strict=True):
        distance = np.abs(np.log(np.array(old.rates) / rate))
        near = np.argsort(distance)[:_NEAREST]
        columns = np.concatenate([old.by_pole[pole] for pole in near])
        shared = min(len(rows), old.orders[near[0]]) if np.isclose(distance[near[0]], 0.0) else 0
        part = np.eye(len(rows), len(columns))
        if shared < len(rows):
            poles = tuple((old.rates[pole] / rate, old.orders[pole]) for pole in near)
            part[shared:] = _fit_functions(len(rows), poles, span * rate)[0][shared:]
        for source in range(new.channels):
            matrix[np.ix_(rows + source, columns + source)] = part
    return matrix


def carry(state: Floats, old: FilterBank, new: FilterBank, matrix: Floats) -> Floats:
    """Return a state of the ``old`` bank as one of the ``new``, given their translation."""
    before, present = old.split(state)
    return new.state_of(matrix @ before, present)


def interpolation(order: int, poles: Poles) -> Floats:
    """Return as many of the first ``order`` functions at rate 1 as these poles reproduce closely, as rows."""
    mix, errors = _fit_functions(order, poles, np.inf)
    return mix[: int(np.cumprod(errors < _CLOSE).sum())]


# Every question about the present asks for the same fits, until the next batch or the next model.
@lru_cache(maxsize=512)
def _fit_functions(order: int, poles: Poles, span: float) -> tuple[Floats, Floats]:
    """Fit the first ``order`` functions at rate 1 by those of other poles, on lags up to ``span``.

    Returns the coefficients of each, and its relative error.
    """
    rates = [1.0, *(rate for rate, _ in poles)]
    last = min(span, horizon(order) / min(rates))
    edges = np.append(0.0, np.geomspace(min(_FIRST_LAG / max(rates), last / 1e3), last, _LAGS))
    lags, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)

    def sampled(rate: float, count: int) -> Floats:
        values = rate * laguerre(rate * lags, count)
        return np.vstack([values * np.sqrt(widths)[:, None], _MASS_WEIGHT * widths @ values / np.sqrt(min(span, 1.0))])

    given = np.hstack([sampled(*pole) for pole in poles])
    norms = np.linalg.norm(given[:-1], axis=0) + TINY
    wanted = np.vstack([sampled(1.0, order), np.zeros((len(norms), order))])
    system = np.vstack([given / norms, _RIDGE * np.eye(len(norms))])
    mix = np.linalg.lstsq(system, wanted, rcond=None)[0]
    return mix.T / norms, np.linalg.norm(system @ mix - wanted, axis=0) / np.linalg.norm(wanted[: len(lags)], axis=0)
