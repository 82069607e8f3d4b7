"""Find the few atoms that explain the data best, and their close rivals.

A subset's *score* is its least loss with positive masses, plus Occam's factor ``½ log det(I + σ²H)``, plus the
atoms' own costs. So ``e^{−score}`` approximates its evidence.
"""

import numpy as np

from streamhawk.core import quadratic
from streamhawk.core.arrays import Floats, Indices

Subset = tuple[int, ...]

# The σ above: a typical mass.
_MASS = 0.3
_BEAM, _KEPT, _LARGEST, _ROUNDS = 10, 24, 16, 5
# Subsets that score this much worse than the best carry no weight.
SLACK = 4.0


def occam(grams: Floats) -> Floats:
    """Occam's factor of each of a stack of Hessians."""
    return np.linalg.slogdet(np.eye(grams.shape[-1]) + _MASS**2 * grams)[1] / 2


class _Search:
    def __init__(self, left: Floats, right: Floats, ridge: Floats, linear: Floats, costs: Floats) -> None:
        self.left, self.right, self.count = left, right, len(linear)
        self.diagonal = np.einsum("ij,ij->i", left, right) + ridge
        # Idle atoms pad the subsets to one size, so that many are fitted at once.
        self.linear, self.costs = np.append(linear, np.full(_LARGEST, 1e-30)), np.append(costs, np.zeros(_LARGEST))
        # The rows of the Hessian that have been needed, and where each atom's is.
        self.rows, self.filled = np.zeros((256, len(self.linear))), _LARGEST
        self.rows[:_LARGEST, self.count :] = 1e-30 * np.eye(_LARGEST)
        self.slots = np.append(np.full(self.count, -1), np.arange(_LARGEST))
        self.scores: dict[Subset, float] = {(): 0.0}
        self.masses: dict[Subset, Floats] = {(): np.empty(0)}
        self.grown: set[Subset] = set()

    def locate(self, atoms: Indices) -> Indices:
        """Return where these atoms' rows are, after computing any that are missing."""
        if len(missing := np.unique(atoms[self.slots[atoms] < 0])):
            self.slots[missing] = slots = self.filled + np.arange(len(missing))
            self.filled += len(missing)
            if self.filled > len(self.rows):
                self.rows = np.vstack([self.rows, np.zeros((self.filled, len(self.linear)))])
            self.rows[slots, : self.count] = self.left[missing] @ self.right.T
            self.rows[slots, missing] = self.diagonal[missing]
        return self.slots[atoms]

    def ranked(self) -> list[Subset]:
        return sorted(self.scores, key=self.scores.__getitem__)

    def fit(self, subsets: list[Subset]) -> tuple[Indices, Floats, Floats, Floats]:
        """Record the subsets whose masses are positive. Returns the atoms, inverse, masses and score of each."""
        idle = tuple(range(self.count, self.count + max(1, *map(len, subsets))))
        atoms = np.array([subset + idle[len(subset) :] for subset in subsets])
        slots = self.locate(atoms)
        grams, linear = self.rows[slots[:, :, None], atoms[:, None]], self.linear[atoms]
        inverses = np.linalg.inv(grams)
        masses = (inverses @ linear[:, :, None])[:, :, 0]
        scores = occam(grams) + (self.costs[atoms] - masses * linear / 2).sum(axis=1)
        for i in np.flatnonzero(masses.min(axis=1) > 0).tolist():
            self.scores[subsets[i]], self.masses[subsets[i]] = float(scores[i]), masses[i, : len(subsets[i])]
        return atoms, inverses, masses, scores

    def grow(self, subsets: list[Subset]) -> list[Subset]:
        """Return the best subsets that have one more atom than one of these."""
        subsets = [subset for subset in dict.fromkeys(subsets) if subset not in self.grown and len(subset) < _LARGEST]
        if not subsets:
            return []
        self.grown.update(subsets)
        atoms, inverses, masses, scores = self.fit(subsets)
        shared, own = self.rows[self.slots[atoms], : self.count], self.diagonal
        shifts = inverses @ shared
        precision = own - np.einsum("bka,bka->ba", shared, shifts)
        slope = self.linear[: self.count] - np.einsum("bk,bka->ba", masses, shared)
        possible = (precision > 1e-9 * own) & (slope > 0)
        possible[np.nonzero(atoms < self.count)[0], atoms[atoms < self.count]] = False
        precision[~possible] = 1.0
        added = slope / precision
        possible &= (masses[:, :, None] > shifts * added[:, None]).all(axis=1)
        parents, children = np.nonzero(possible)
        hopes = np.log1p(_MASS**2 * precision[possible]) / 2 - (slope * added)[possible] / 2
        hopes += scores[parents] + self.costs[children]
        best = np.argpartition(hopes, 2 * _KEPT)[: 2 * _KEPT] if len(hopes) > 2 * _KEPT else np.arange(len(hopes))
        best = best[np.argsort(hopes[best])]
        pairs = zip(parents[best].tolist(), children[best].tolist(), strict=True)
        found = list(dict.fromkeys(tuple(sorted((*subsets[parent], child))) for parent, child in pairs))[:_KEPT]
        if found:
            self.fit(found)
        return [subset for subset in found if subset in self.scores]

    def shrink(self, subset: Subset) -> None:
        """Drop the atom that is missed least, again and again, while the score improves."""
        while subset:
            fewer = [smaller for smaller in _without_one(subset) if smaller]
            self.fit([subset, *fewer])
            best = min(fewer, key=lambda smaller: self.scores.get(smaller, np.inf), default=())
            subset = best if self.scores.get(best, np.inf) < self.scores.get(subset, np.inf) else ()


def _without_one(subset: Subset) -> list[Subset]:
    return [subset[:i] + subset[i + 1 :] for i in range(len(subset))]


def best_subsets(
    left: Floats, right: Floats, ridge: Floats, linear: Floats, costs: Floats, plain: int
) -> list[tuple[Subset, Floats, float]]:
    """Return subsets with their masses and scores, best first, for the loss ``½xᵀHx − bᵀx``.

    ``H = left · rightᵀ + diag(ridge)``. The first ``plain`` atoms are the exponentials.
    """
    search = _Search(left, right, ridge, linear, costs)
    beam, lowest = search.grow([()]), 0.0
    while beam and (score := search.scores[beam[0]]) < lowest + SLACK / 2:
        beam, lowest = search.grow(beam[:_BEAM]), min(lowest, score)
    if len(search.ranked()[0]) > 2:
        # Growing alone can end in a corner when many atoms are needed.
        masses = quadratic.non_negative(left[:plain] @ right[:plain].T + np.diag(ridge[:plain]), linear[:plain])
        search.shrink(tuple(sorted(atom for atom in np.argsort(-masses)[:_LARGEST].tolist() if masses[atom] > 0)))
    for _ in range(_ROUNDS):
        leaders = search.ranked()[:3]
        search.grow([*leaders, *(smaller for leader in leaders for smaller in _without_one(leader))])
        if min(search.scores.values()) > search.scores[leaders[0]] - 0.1:
            break
    ranked = [subset for subset in search.ranked() if subset] or [()]
    limit = search.scores[ranked[0]] + SLACK
    return [
        (subset, search.masses[subset], search.scores[subset]) for subset in ranked if not search.scores[subset] > limit
    ]
