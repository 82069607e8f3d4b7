"""Choose the rates and orders of one kernel, and average the best choices.

The loss is a quadratic in the masses of the whole dictionary, in units of log-likelihood, so it holds every
sub-model. A candidate gives each rung an order: 0 leaves it out, and 1 is a plain exponential. Candidates are
fitted with the kernel non-negative on a grid, which is quick. Only the result gets a certificate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamhawk.core import quadratic
from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.cone import grid_rows

Shape = tuple[int, ...]

# What a free parameter must gain in log-likelihood. Akaike's 1 overfits when there are many candidates.
PENALTY = 1.5
# Candidates are averaged with the weights exp(−score / _TEMPERATURE), down to this share of the best.
_TEMPERATURE, _LEAST_WEIGHT = 1.0, 0.02
_MAX_BLOCKS = 3
_TRIES = 10


@dataclass(frozen=True)
class Menu:
    """What a kernel may be built from. The features are listed rung by rung, and the baseline last."""

    orders: Shape
    # The extra cost of using each rung at all.
    tolls: Floats
    # Whether a kernel is one whole rung, because the user fixed the order.
    whole: bool

    @cached_property
    def starts(self) -> list[int]:
        return [0, *np.cumsum(self.orders).tolist()]

    def features(self, shape: Shape) -> Indices:
        picked = [
            start + level for start, order in zip(self.starts, shape, strict=False) for level in range(order)
        ]
        return np.array([*picked, self.starts[-1]])

    def cost(self, shape: Shape) -> float:
        return PENALTY * sum(shape) + sum(
            toll for toll, order in zip(self.tolls.tolist(), shape, strict=True) if order
        )


@dataclass(frozen=True)
class Candidate:
    shape: Shape
    features: Indices
    values: Floats
    score: float


@dataclass(frozen=True)
class Choice:
    """An average of candidates, and by how much the best of them beats no kernel at all."""

    candidates: list[Candidate]
    weights: Floats
    values: Floats
    gain: float

    def covariance(self, hessian: Floats, noise: Floats | None) -> Floats:
        """The sampling covariance within each candidate, plus the spread between them."""
        total = np.zeros_like(hessian)
        for candidate, weight in zip(self.candidates, self.weights, strict=True):
            cells = candidate.features[:, None], candidate.features
            within = quadratic.inverse(hessian[cells])
            total[cells] += weight * (within if noise is None else within @ noise[cells] @ within)
            away = -self.values
            away[candidate.features] += candidate.values
            total += weight * np.outer(away, away)
        return total


class _Search:
    def __init__(self, hessian: Floats, linear: Floats, menu: Menu, bound: float, floor: float) -> None:
        self.hessian, self.linear, self.menu, self.bound, self.floor = hessian, linear, menu, bound, floor
        self.tried: dict[Shape, Candidate] = {}

    @property
    def best(self) -> Candidate:
        return min(self.tried.values(), key=lambda candidate: candidate.score)

    def fit(self, shape: Shape) -> Candidate:
        """Fit under the constraints. Exponentials that come out as zero are dropped from the shape."""
        if shape in self.tried:
            return self.tried[shape]
        features = self.menu.features(shape)
        hessian, linear = self.hessian[features[:, None], features], self.linear[features]
        blocks = [(rung, grid_rows(order)) for rung, order in enumerate(shape) if order]
        rows = np.zeros((sum(len(grid) for _, grid in blocks) + 2, len(features)))
        row = column = 0
        places = []
        for rung, grid in blocks:
            places.append((rung, row, column))
            rows[row : row + len(grid), column : column + shape[rung]] = grid
            row, column = row + len(grid), column + shape[rung]
        limits = np.zeros(len(rows))
        rows[-2, -1], limits[-2] = 1.0, self.floor
        rows[-1, :-1], limits[-1] = -1.0, -self.bound
        values, binding = quadratic.minimise(hessian, linear, rows, limits)
        kept, used = np.ones(len(features), bool), list(shape)
        for rung, row, column in places:
            if binding[row] > 0 if shape[rung] == 1 else values[column : column + shape[rung]].sum() < 1e-9:
                kept[column : column + shape[rung]], used[rung] = False, 0
        values *= kept
        loss = float(values @ (hessian @ values / 2 - linear))
        candidate = Candidate(tuple(used), features[kept], values[kept], loss + self.menu.cost(tuple(used)))
        self.tried[shape] = self.tried.setdefault(candidate.shape, candidate)
        return self.tried[shape]

    def prune(self, shape: Shape, slack: float) -> None:
        """Fit a shape, then forbid its least useful exponential, for as long as the score stays near its best."""
        allowed, lowest = list(shape), np.inf
        while True:
            candidate = self.fit(tuple(allowed))
            lowest = min(lowest, candidate.score)
            plain = [rung for rung, order in enumerate(candidate.shape) if order == 1]
            if not plain or candidate.score > lowest + slack:
                return
            at = np.searchsorted(candidate.features, [self.menu.starts[rung] for rung in plain])
            variances = quadratic.inverse(
                self.hessian[candidate.features[:, None], candidate.features]
            ).diagonal()
            worth = candidate.values[at] ** 2 / (2 * variances[at]) - PENALTY - self.menu.tolls[plain]
            if worth.min() > 3 * slack:
                return
            # Rungs that stayed at zero stay out, or each would have to be forbidden in turn.
            allowed = list(candidate.shape)
            allowed[plain[int(worth.argmin())]] = 0

    def extend(self, base: Shape, plain: bool) -> None:
        """Try ``base`` with one more block, in the order that fits without constraints suggest."""
        hopes = []
        for rung, top in enumerate(self.menu.orders):
            rest = (*base[:rung], 0, *base[rung + 1 :])
            start = self.menu.starts[rung]
            features = np.append(self.menu.features(rest), np.arange(start, start + top))
            if top > 1:
                factor = quadratic.cholesky(self.hessian[features[:, None], features])
                losses = -np.cumsum(quadratic.forward(factor, self.linear[features]) ** 2)[-top:] / 2
                scores = (
                    losses + self.menu.cost(rest) + self.menu.tolls[rung] + PENALTY * np.arange(1, top + 1)
                )
                orders = [top] if self.menu.whole else (np.argsort(scores[1:])[:3] + 2).tolist()
                hopes += [(scores[order - 1], rung, order) for order in orders]
        for hope, rung, order in sorted(hopes)[:_TRIES]:
            if hope > self.best.score + 3:
                break
            shape = [max(used, int(plain)) for used in base]
            shape[rung] = order
            self.prune(tuple(shape), 0.0)


def select(hessian: Floats, linear: Floats, menu: Menu, bound: float, floor: float) -> Choice:
    """Fit one kernel of mass at most ``bound``, and a baseline of at least ``floor``."""
    search, rungs = _Search(hessian, linear, menu, bound, floor), len(menu.orders)
    nothing = search.fit((0,) * rungs)
    if menu.whole and (rungs == 1 or max(menu.orders) == 1):
        for rung, order in enumerate(menu.orders):
            search.fit(tuple(order * (other == rung) for other in range(rungs)))
    elif menu.whole:
        search.extend(nothing.shape, plain=False)
    else:
        search.prune((1,) * rungs, 3.0)
        base = search.best.shape
        search.extend(nothing.shape, plain=False)
        for blocks in range(1, _MAX_BLOCKS + 1):
            search.extend(base, plain=True)
            base = search.best.shape
            if sum(order > 1 for order in base) < blocks:
                break

    distinct = {candidate.shape: candidate for candidate in search.tried.values() if any(candidate.shape)}
    candidates = sorted(distinct.values(), key=lambda candidate: candidate.score) or [nothing]
    weights = np.exp([(candidates[0].score - candidate.score) / _TEMPERATURE for candidate in candidates])
    # Lowering every weight by the least keeps the average continuous in the data.
    weights = weights[weights > _LEAST_WEIGHT] - _LEAST_WEIGHT
    weights, values = weights / weights.sum(), np.zeros(len(linear))
    for candidate, weight in zip(candidates, weights, strict=False):
        values[candidate.features] += weight * candidate.values
    return Choice(candidates[: len(weights)], weights, values, nothing.score - candidates[0].score)
