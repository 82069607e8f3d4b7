"""Choose the rates and orders of one kernel, and average the best choices.

The loss is a quadratic in the masses of the whole dictionary, in units of log-likelihood, so it holds every
sub-model. A candidate is a few atoms plus a few Laguerre blocks. Blocks are fitted non-negative on a grid, which is
quick. Only the result gets a certificate.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamhawk.core import quadratic
from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.cone import grid_rows
from streamhawk.core.menu import Menu
from streamhawk.core.subsets import SLACK, Subset, best_subsets, occam

Blocks = tuple[tuple[int, int], ...]  # each one's place in the menu, and its order

# What a block and each of its orders must gain in log-likelihood. Atoms pay Occam's factor instead.
_BLOCK, _ORDER = 4.5, 1.3
_MAX_BLOCKS, _TRIES, _REMIXES = 3, 12, 4
# Slow rates mimic a change in baseline, so chance alone gives them large masses. They must show more evidence as the
# standard error of their mass passes _ERROR, the more so if their lag holds _CROWD events, and as the time observed
# falls below _SPAN of their lags.
_ERROR, _CROWD, _SPAN, _MAX_TOLL = 0.012, 10.0, 30.0, 12.0
# Masses are at most of order 1. Saying so, weakly, keeps functions that no event has touched from being singular.
PRIOR = 0.05


@dataclass(frozen=True)
class Candidate:
    atoms: Subset
    blocks: Blocks
    columns: Indices  # of the atoms, the blocks and the baseline
    values: Floats
    loss: float
    score: float


class Restricted:
    """A loss over one source's features, seen through the columns of a menu."""

    def __init__(self, hessian: Floats, linear: Floats, menu: Menu) -> None:
        self.menu, self.linear = menu, menu.columns @ linear
        self.pulled = menu.columns @ hessian
        self.ridge = PRIOR + 1e-11 * (np.square(menu.columns) @ np.abs(hessian.diagonal()))
        self.ridge[menu.constant] -= PRIOR
        pulled, plain = self.pulled[menu.starts], menu.columns[menu.starts]
        precisions = np.einsum("ij,ij->i", pulled, plain) - pulled[:, -1] ** 2 / max(hessian[-1, -1], 1e-300)
        errors = np.maximum(precisions, PRIOR) ** -0.5 / _ERROR
        crowded = np.minimum(menu.events / menu.spans / _CROWD, 1.0)
        self.tolls = np.minimum(errors + crowded * errors**2 + _SPAN / menu.spans, _MAX_TOLL) * (len(errors) > 1)
        self.atom_costs = np.append(self.tolls, menu.laws @ self.tolls)

    def across(self, rows: Indices, columns: Indices | slice) -> Floats:
        return self.pulled[rows] @ self.menu.columns[columns].T

    def gram(self, columns: Indices) -> Floats:
        """The Hessian of some columns, or of each row of them."""
        gram = self.pulled[columns] @ self.menu.columns[columns].swapaxes(-1, -2)
        diagonal = np.arange(columns.shape[-1])
        gram[..., diagonal, diagonal] += self.ridge[columns]
        return gram


@dataclass(frozen=True)
class Choice:
    """An average of candidates, and the log of its evidence against no kernel at all."""

    candidates: list[Candidate]
    weights: Floats
    values: Floats  # of the menu's Laguerre functions and baseline
    gain: float


class _Search:
    def __init__(self, loss: Restricted, bound: float, floor: float) -> None:
        self.loss, self.menu, self.bound, self.floor = loss, loss.menu, bound, floor
        self.tried: dict[tuple[Subset, Blocks], Candidate] = {}

    def ranked(self) -> list[Candidate]:
        return sorted({id(found): found for found in self.tried.values()}.values(), key=lambda found: found.score)

    @property
    def best(self) -> Candidate:
        return min(self.tried.values(), key=lambda candidate: candidate.score)

    def _columns(self, atoms: Subset, blocks: Blocks) -> Indices:
        menu = self.menu
        spans = [np.arange(order) + menu.starts[place] for place, order in blocks]
        return np.concatenate([np.array(atoms, np.int64) + menu.constant + 1, *spans, [menu.constant]])

    def fit(self, atoms: Subset, blocks: Blocks) -> Candidate:
        """Fit under all the constraints. What comes out as zero is dropped."""
        if (atoms, blocks) in self.tried:
            return self.tried[atoms, blocks]
        columns = self._columns(atoms, blocks)
        hessian, linear = self.loss.gram(columns), self.loss.linear[columns]
        grids = [np.eye(len(atoms)), *(grid_rows(order) for _, order in blocks)]
        rows = np.zeros((sum(map(len, grids)) + 2, len(columns)))
        row, edges = 0, [0]
        for grid in grids:
            edges.append(edges[-1] + grid.shape[1])
            rows[row : row + len(grid), edges[-2] : edges[-1]] = grid
            row += len(grid)
        limits = np.zeros(len(rows))
        rows[-2, -1], limits[-2] = 1.0, self.floor
        rows[-1, :-1], limits[-1] = -1.0, -self.bound
        values, binding = quadratic.minimise(quadratic.cholesky(hessian), linear, rows, limits)
        kept = np.ones(len(columns), bool)
        kept[: len(atoms)] = (binding[: len(atoms)] == 0) & (values[: len(atoms)] > 0)
        for start, end in pairwise(edges[1:]):
            kept[start:end] = values[start:end].sum() > 1e-9
        values *= kept
        left = tuple(atom for atom, keep in zip(atoms, kept.tolist(), strict=False) if keep)
        used = tuple(block for block, start in zip(blocks, edges[1:], strict=False) if kept[start])
        loss = float(values @ (hessian @ values / 2 - linear))
        score = loss + sum(_BLOCK + _ORDER * order + self.loss.tolls[place] for place, order in used)
        if left:
            own = np.append(np.flatnonzero(kept[: len(atoms)]), -1)
            free = quadratic.without_baseline(hessian[own[:, None], own])
            score += float(occam(free)) + self.loss.atom_costs[list(left)].sum()
        candidate = Candidate(left, used, columns[kept], values[kept], loss, float(score))
        self.tried[atoms, blocks] = self.tried.setdefault((left, used), candidate)
        return self.tried[atoms, blocks]

    def _subsets(self, base: Candidate, pinned: int | None = None) -> list[Candidate]:
        """Search the atoms, with the scales of the base's blocks and the baseline free.

        ``pinned`` names a limit to be held exactly: 0 for the mass, and 1 for the baseline.
        """
        menu, loss, atoms = self.menu, self.loss, slice(self.menu.constant + 1, None)
        fixed, values = base.columns[len(base.atoms) :], base.values[len(base.atoms) :]
        gram, slope, linear = loss.gram(fixed), loss.linear[fixed], loss.linear[atoms]
        shared, springs = loss.across(fixed, atoms).T, np.zeros((len(linear), 1))
        if pinned is not None:
            normal = (fixed == menu.constant) == pinned
            level, weight = (self.bound, self.floor)[pinned], gram[-1, -1]
            spring = 1e3 * (weight if pinned else slope[-1] ** 2 / weight / self.bound**2)
            gram, slope = gram + spring * np.outer(normal, normal), slope + spring * level * normal
            if not pinned:
                shared, linear, springs = shared + spring * normal, linear + spring * level, springs + np.sqrt(spring)
        owners = np.repeat(np.arange(len(base.blocks) + 1), [*(order for _, order in base.blocks), 1])
        free = np.zeros((len(fixed), len(base.blocks) + 1))
        free[np.arange(len(fixed)), owners] = np.append(values[:-1], 1.0)
        free = quadratic.forward(quadratic.cholesky(free.T @ gram @ free), free.T).T
        along, offset = shared @ free, slope @ free
        left = np.hstack([loss.pulled[atoms], springs, -along])
        right = np.hstack([menu.columns[atoms], springs, along])
        found = []
        for subset, masses, score in best_subsets(
            left, right, loss.ridge[atoms], linear - along @ offset, loss.atom_costs, len(menu.rates)
        ):
            rest = free @ (offset - masses @ along[list(subset)])
            columns = self._columns(subset, base.blocks)
            least = -float(offset @ offset + masses @ (linear - along @ offset)[list(subset)]) / 2
            total = score - float(offset @ offset) / 2
            found.append(Candidate(subset, base.blocks, columns, np.concatenate([masses, rest]), least, total))
        return found

    def _broken(self, candidate: Candidate) -> list[int]:
        breaks = candidate.values[:-1].sum() > self.bound, candidate.values[-1] < self.floor
        return [limit for limit in (0, 1) if breaks[limit]]

    def mix(self, base: Candidate) -> None:
        """Try the best atoms to go with the blocks of ``base``."""
        found = self._subsets(base)
        exact = not base.blocks
        for limit in self._broken(found[0]):
            exact, found = False, [*self._subsets(base, limit)[:_REMIXES], *found]
        for candidate in found if exact else found[: _REMIXES * (1 + 2 * bool(self._broken(found[-1])))]:
            if exact and not self._broken(candidate):
                self.tried.setdefault((candidate.atoms, ()), candidate)
            else:
                self.fit(candidate.atoms, base.blocks)

    def replace(self, base: Candidate) -> None:
        """Choose each block again, now that the rest is known."""
        for block in base.blocks:
            self.extend(self.fit(base.atoms, tuple(other for other in base.blocks if other != block)))

    def _hopes(self, base: Candidate) -> Floats:
        """The score of ``base`` with each block added, by place and order, if there were no constraints."""
        menu, loss, levels = self.menu, self.loss, np.arange(self.menu.orders.max())
        places = np.flatnonzero(menu.orders > (not menu.whole))
        present = levels < menu.orders[places, None]
        columns = menu.starts[places, None] + levels * present
        factor = quadratic.cholesky(loss.gram(base.columns))
        along = quadratic.forward(factor, loss.across(base.columns, slice(menu.constant))).T[columns]
        offset = quadratic.forward(factor, loss.linear[base.columns])
        grams = loss.gram(columns) - along @ along.swapaxes(1, 2)
        grams = np.where(present[:, :, None] & present[:, None], grams, np.eye(len(levels)))
        gains = quadratic.leading_gains(grams, (loss.linear[columns] - along @ offset) * present)
        scores = base.score - base.loss - offset @ offset / 2 - gains
        scores += _BLOCK + _ORDER * (levels + 1) + loss.tolls[places, None]
        hopes = np.full((len(menu.orders), len(levels)), np.inf)
        hopes[places] = np.where(present & (levels == levels[-1] if menu.whole else levels > 0), scores, np.inf)
        hopes[[place for place, _ in base.blocks]] = np.inf
        return hopes

    def extend(self, base: Candidate) -> None:
        """Try ``base`` with one more block, the most hopeful first."""
        hopes = self._hopes(base)
        for _ in range(_TRIES):
            place, level = divmod(int(hopes.argmin()), hopes.shape[1])
            if hopes[place, level] > self.best.score + SLACK / 2:
                return
            found = self.fit(base.atoms, tuple(sorted((*base.blocks, (place, level + 1)))))
            # What the constraints cost this block, they will mostly cost its other orders and its neighbours.
            shortfall = max(found.score - hopes[place, level], 0.0)
            hopes[max(place - 1, 0) : place + 2] += shortfall / 2
            hopes[place] += shortfall / 2
            hopes[place, level] = np.inf


def select(loss: Restricted, bound: float, floor: float) -> Choice:
    """Fit one kernel of mass at most ``bound``, and a baseline of at least ``floor``."""
    search, menu = _Search(loss, bound, floor), loss.menu
    nothing = search.fit((), ())
    if menu.whole and len(menu.orders) == 1:
        search.fit((), ((0, int(menu.orders[0])),))
    elif menu.whole:
        search.extend(nothing)
    else:
        search.mix(nothing)
        base = search.best
        if base is not nothing and menu.orders.max() > 1:
            search.extend(nothing)
        for blocks in range(1, _MAX_BLOCKS + 1 if menu.orders.max() > 1 else 0):
            search.extend(base)
            if len(search.best.blocks) < blocks:
                break
            search.mix(search.best)
            search.replace(search.best)
            base = search.best

    candidates = [found for found in search.ranked() if found is not nothing][: 1 if menu.whole else None] or [nothing]
    weights = np.exp([candidates[0].score - candidate.score for candidate in candidates])
    gain = nothing.score - candidates[0].score + float(np.log(weights.sum()))
    # Lowering every weight by the least keeps the average continuous in the data.
    weights = weights[weights > np.exp(-SLACK)] - np.exp(-SLACK)
    weights, values = weights / weights.sum(), np.zeros(len(loss.linear))
    for candidate, weight in zip(candidates, weights, strict=False):
        np.add.at(values, candidate.columns, weight * candidate.values)
    return Choice(candidates[: len(weights)], weights, menu.fold(values), gain if candidates[0] is not nothing else 0.0)
