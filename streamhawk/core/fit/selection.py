"""Choose the rates and orders of one kernel, and average the best choices by their evidence.

The loss is a quadratic in the masses of the whole dictionary, so it holds every sub-model. A candidate is a few atoms
plus a few Laguerre components. Components are fitted non-negative on a grid of lags, which is quick. Only the result
gets a certificate.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from streamhawk.core import qp
from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.certify.cone import grid_rows
from streamhawk.core.fit import prior
from streamhawk.core.fit.dictionary import Dictionary
from streamhawk.core.fit.subsets import Atoms, Subset, best_subsets

Components = tuple[tuple[int, int], ...]  # each one's place among the dictionary's rates, and its order

# The effort of the search: the most components in a candidate, the places and orders that are fitted for each, and the
# sets of atoms that are fitted beside them.
_MAX_COMPONENTS, _TRIES, _REMIXES = 3, 12, 4


@dataclass(frozen=True)
class Candidate:
    atoms: Subset
    components: Components
    columns: Indices  # of the atoms, the components and the baseline
    values: Floats
    loss: float
    score: float


class KernelLoss:
    """A loss over one source's features and the baseline, seen through the columns of a dictionary.

    The kernel's mass is at most ``bound``, and the baseline's weight at least ``floor``.
    """

    def __init__(self, hessian: Floats, linear: Floats, dictionary: Dictionary, bound: float, floor: float) -> None:
        self.dictionary, self.bound, self.floor = dictionary, bound, floor
        self.linear, self.pulled = dictionary.columns @ linear, dictionary.columns @ hessian
        # A column that is a difference of large features has their rounding errors.
        self.ridge = prior.RIDGE + qp.ROUNDING / 100 * (np.square(dictionary.columns) @ np.abs(hessian.diagonal()))
        self.ridge[dictionary.baseline] -= prior.RIDGE

    def across(self, rows: Indices, columns: Indices | slice) -> Floats:
        return self.pulled[rows] @ self.dictionary.columns[columns].T

    def gram(self, columns: Indices) -> Floats:
        """The Hessian of some columns, or of each row of them."""
        gram = self.pulled[columns] @ self.dictionary.columns[columns].swapaxes(-1, -2)
        diagonal = np.arange(columns.shape[-1])
        gram[..., diagonal, diagonal] += self.ridge[columns]
        return gram


@dataclass(frozen=True)
class Choice:
    """An average of candidates."""

    candidates: list[Candidate]
    weights: Floats
    values: Floats  # of the dictionary's Laguerre functions and baseline
    evidence: float  # the log of the odds for any of the candidates against no kernel
    complexity: float  # what their joint score adds to the loss of the best


def kernel_constraints(grids: list[Floats], bound: float, floor: float) -> qp.Constraints:
    """Constrain groups of masses that are followed by a baseline: ``grid · masses ≥ 0`` in each, and the two limits."""
    rows = np.zeros((sum(map(len, grids)) + 2, sum(grid.shape[1] for grid in grids) + 1))
    row, column, limits = 0, 0, np.zeros(len(rows))
    for grid in grids:
        rows[row : row + len(grid), column : column + grid.shape[1]] = grid
        row, column = row + len(grid), column + grid.shape[1]
    rows[-2, -1], limits[-2] = 1.0, floor
    rows[-1, :-1], limits[-1] = -1.0, -bound
    return qp.Constraints(rows, limits)


class _Search:
    def __init__(self, loss: KernelLoss) -> None:
        self.loss, self.dictionary = loss, loss.dictionary
        self.tried: dict[tuple[Subset, Components], Candidate] = {}

    def ranked(self) -> list[Candidate]:
        return sorted({id(found): found for found in self.tried.values()}.values(), key=lambda found: found.score)

    @property
    def best(self) -> Candidate:
        return min(self.tried.values(), key=lambda candidate: candidate.score)

    def _columns(self, atoms: Subset, components: Components) -> Indices:
        dictionary = self.dictionary
        spans = [np.arange(order) + dictionary.starts[place] for place, order in components]
        return np.concatenate([np.array(atoms, np.int64) + dictionary.atoms.start, *spans, [dictionary.baseline]])

    def fit(self, atoms: Subset, components: Components) -> Candidate:
        """Fit under all the constraints. What comes out as zero is dropped."""
        if (atoms, components) in self.tried:
            return self.tried[atoms, components]
        columns, penalties = self._columns(atoms, components), self.dictionary.penalties
        hessian, linear = self.loss.gram(columns), self.loss.linear[columns]
        grids = [np.eye(len(atoms)), *(grid_rows(order) for _, order in components)]
        values, binding = qp.minimise(hessian, linear, kernel_constraints(grids, self.loss.bound, self.loss.floor))
        kept, edges = np.ones(len(columns), bool), np.cumsum([grid.shape[1] for grid in grids]).tolist()
        kept[: len(atoms)] = (binding[: len(atoms)] == 0) & (values[: len(atoms)] > 0)
        for start, end in pairwise(edges):
            kept[start:end] = values[start:end].sum() > qp.ROUNDING
        values *= kept
        left = tuple(atom for atom, keep in zip(atoms, kept.tolist(), strict=False) if keep)
        used = tuple(component for component, start in zip(components, edges, strict=False) if kept[start])
        loss = float(values @ (hessian @ values / 2 - linear))
        score = loss + sum(prior.component_penalty(order) + penalties[place, order] for place, order in used)
        if left:
            own = np.append(np.flatnonzero(kept[: len(atoms)]), -1)
            score += float(prior.occam(qp.profile_last(hessian[own[:, None], own])))
            score += self.dictionary.atom_penalties[list(left)].sum()
        candidate = Candidate(left, used, columns[kept], values[kept], loss, float(score))
        self.tried[atoms, components] = self.tried.setdefault((left, used), candidate)
        return self.tried[atoms, components]

    def _subsets(self, base: Candidate) -> list[Candidate]:
        """Search the atoms, with the scales of the base's components and the baseline free, and no limits."""
        dictionary, loss, atoms = self.dictionary, self.loss, self.dictionary.atoms
        fixed, values = base.columns[len(base.atoms) :], base.values[len(base.atoms) :]
        owners = np.repeat(np.arange(len(base.components) + 1), [*(order for _, order in base.components), 1])
        free = np.zeros((len(fixed), len(base.components) + 1))
        free[np.arange(len(fixed)), owners] = np.append(values[:-1], 1.0)
        free = qp.forward(qp.cholesky(free.T @ loss.gram(fixed) @ free), free.T).T
        along, offset = loss.across(fixed, atoms).T @ free, loss.linear[fixed] @ free
        linear, gained, found = loss.linear[atoms] - along @ offset, float(offset @ offset) / 2, []
        left, right = np.hstack([loss.pulled[atoms], -along]), np.hstack([dictionary.columns[atoms], along])
        profiled = Atoms(left, right, loss.ridge[atoms], linear, dictionary.atom_penalties)
        for subset, masses, score in best_subsets(profiled):
            both = np.concatenate([masses, free @ (offset - masses @ along[list(subset)])])
            least, columns = -float(masses @ linear[list(subset)]) / 2 - gained, self._columns(subset, base.components)
            found.append(Candidate(subset, base.components, columns, both, least, score - gained))
        return found

    def mix(self, base: Candidate) -> None:
        """Try the best atoms to go with the components of ``base``."""
        for rank, found in enumerate(self._subsets(base)):
            if (
                not base.components
                and found.values[:-1].sum() <= self.loss.bound
                and found.values[-1] >= self.loss.floor
            ):
                self.tried.setdefault((found.atoms, ()), found)
            elif rank < _REMIXES:
                self.fit(found.atoms, base.components)

    def _unconstrained_scores(self, base: Candidate) -> Floats:
        """The score of ``base`` with each component added, by place and order, if there were no constraints."""
        dictionary, loss, levels = self.dictionary, self.loss, np.arange(self.dictionary.orders.max())
        places = np.flatnonzero(dictionary.orders > (not dictionary.single))
        present = levels < dictionary.orders[places, None]
        columns = dictionary.starts[places, None] + levels * present
        factor = qp.cholesky(loss.gram(base.columns))
        along = qp.forward(factor, loss.across(base.columns, slice(dictionary.baseline))).T[columns]
        offset = qp.forward(factor, loss.linear[base.columns])
        grams = loss.gram(columns) - along @ along.swapaxes(1, 2)
        grams = np.where(present[:, :, None] & present[:, None], grams, np.eye(len(levels)))
        gains = qp.leading_gains(grams, (loss.linear[columns] - along @ offset) * present)
        found = base.score - base.loss - offset @ offset / 2 - gains
        found += prior.component_penalty(levels + 1.0) + dictionary.penalties[places, 1:]
        scores = np.full((len(dictionary.orders), len(levels)), np.inf)
        scores[places] = np.where(present & (levels == levels[-1] if dictionary.single else levels > 0), found, np.inf)
        scores[[place for place, _ in base.components]] = np.inf
        return scores

    def extend(self, base: Candidate) -> None:
        """Try ``base`` with one more component, the most promising first."""
        scores = self._unconstrained_scores(base)
        for _ in range(_TRIES):
            place, level = divmod(int(scores.argmin()), scores.shape[1])
            if scores[place, level] > self.best.score + prior.WINDOW / 2:
                return
            found = self.fit(base.atoms, tuple(sorted((*base.components, (place, level + 1)))))
            # What the constraints cost this component, they will cost its other orders, and half cost its neighbours.
            shortfall = max(found.score - scores[place, level], 0.0)
            scores[max(place - 1, 0) : place + 2] += shortfall / 2
            scores[place] += shortfall / 2
            scores[place, level] = np.inf

    def explore(self, nothing: Candidate) -> None:
        """Start from the best atoms or from one component. Then add components in turn, while that helps."""
        self.mix(nothing)
        base = self.best
        if self.dictionary.orders.max() > 1:
            if base is not nothing:
                self.extend(nothing)
            for count in range(1, _MAX_COMPONENTS + 1):
                self.extend(base)
                if len(self.best.components) < count:
                    break
                self.mix(self.best)
                base = self.best


def select(loss: KernelLoss) -> Choice:
    """Fit one kernel and the baseline."""
    search, dictionary = _Search(loss), loss.dictionary
    nothing = search.fit((), ())
    if not dictionary.single:
        search.explore(nothing)
    elif len(dictionary.orders) == 1:
        search.fit((), ((0, int(dictionary.orders[0])),))
    else:
        search.extend(nothing)

    found = [candidate for candidate in search.ranked() if candidate is not nothing]
    candidates = found[: 1 if dictionary.single else None] or [nothing]
    weights = np.exp([candidates[0].score - candidate.score for candidate in candidates])
    score = candidates[0].score - float(np.log(weights.sum()))
    # Lowering every weight by the least keeps the average continuous in the data.
    weights = weights[weights > np.exp(-prior.WINDOW)] - np.exp(-prior.WINDOW)
    weights, values = weights / weights.sum(), np.zeros(len(loss.linear))
    for candidate, weight in zip(candidates, weights, strict=False):
        np.add.at(values, candidate.columns, weight * candidate.values)
    averaged = candidates[: len(weights)]
    return Choice(averaged, weights, dictionary.fold(values), nothing.score - score, score - candidates[0].loss)
