"""Find the few atoms that explain the data best, and their close rivals, by a beam search over subsets."""

from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.fit import prior
from streamhawk.core.qp import ROUNDING

Subset = tuple[int, ...]

# The effort of the search: the subsets that are grown at each size, the children that are fitted, the most atoms in a
# subset, and the rounds of exchanging one atom, which go on while the score falls by _PROGRESS.
_BEAM, _KEPT, _LARGEST, _ROUNDS, _PROGRESS = 10, 24, 16, 5, 0.1
# The Hessian and the slope of an idle atom: its mass is 1, and it changes no score.
_IDLE = 1e-30


class Atoms(NamedTuple):
    """The loss ``½xᵀHx − bᵀx`` of the atoms' masses, with ``H = left · rightᵀ + diag(ridge)``, and their penalties."""

    left: Floats
    right: Floats
    ridge: Floats
    linear: Floats
    penalties: Floats


class Scored(NamedTuple):
    subset: Subset
    masses: Floats
    score: float


class _Search:
    def __init__(self, atoms: Atoms) -> None:
        self.left, self.right, self.count = atoms.left, atoms.right, len(atoms.linear)
        self.diagonal = np.einsum("ij,ij->i", atoms.left, atoms.right) + atoms.ridge
        # Idle atoms pad the subsets to one size, so that many are fitted at once.
        self.linear = np.append(atoms.linear, np.full(_LARGEST, _IDLE))
        self.penalties = np.append(atoms.penalties, np.zeros(_LARGEST))
        # The rows of the Hessian that have been needed, and where each atom's is.
        self.rows, self.filled = np.zeros((_LARGEST**2, len(self.linear))), _LARGEST
        self.rows[:_LARGEST, self.count :] = _IDLE * np.eye(_LARGEST)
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
        scores = prior.occam(grams) + (self.penalties[atoms] - masses * linear / 2).sum(axis=1)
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
        possible = (precision > ROUNDING * own) & (slope > 0)
        possible[np.nonzero(atoms < self.count)[0], atoms[atoms < self.count]] = False
        precision[~possible] = 1.0
        added = slope / precision
        possible &= (masses[:, :, None] > shifts * added[:, None]).all(axis=1)
        parents, children = np.nonzero(possible)
        guesses = prior.occam_of_one(precision[possible]) - (slope * added)[possible] / 2
        guesses += scores[parents] + self.penalties[children]
        # Two parents can have the same child.
        best = np.argpartition(guesses, 2 * _KEPT)[: 2 * _KEPT] if len(guesses) > 2 * _KEPT else np.arange(len(guesses))
        best = best[np.argsort(guesses[best])]
        pairs = zip(parents[best].tolist(), children[best].tolist(), strict=True)
        found = list(dict.fromkeys(tuple(sorted((*subsets[parent], child))) for parent, child in pairs))[:_KEPT]
        if found:
            self.fit(found)
        return [subset for subset in found if subset in self.scores]


def best_subsets(atoms: Atoms) -> list[Scored]:
    """Return the best subsets whose masses are all positive, best first. The empty one comes only if there is none."""
    search = _Search(atoms)
    beam, lowest = search.grow([()]), 0.0
    while beam and (score := search.scores[beam[0]]) < lowest + prior.WINDOW / 2:
        beam, lowest = search.grow(beam[:_BEAM]), min(lowest, score)
    for _ in range(_ROUNDS):
        leaders = search.ranked()[:3]
        search.grow([*leaders, *(leader[:i] + leader[i + 1 :] for leader in leaders for i in range(len(leader)))])
        if min(search.scores.values()) > search.scores[leaders[0]] - _PROGRESS:
            break
    ranked = [subset for subset in search.ranked() if subset] or [()]
    limit = search.scores[ranked[0]] + prior.WINDOW
    found = (Scored(subset, search.masses[subset], search.scores[subset]) for subset in ranked)
    return [scored for scored in found if not scored.score > limit]
