"""A fitted productivity."""

from dataclasses import dataclass

import numpy as np

from streamhawk.core.arrays import Floats, require
from streamhawk.core.options import MAX_MAGNITUDE
from streamhawk.core.time.entries import Entries


@dataclass(frozen=True, eq=False)
class Productivity:
    """``k`` at some ascending marks, and the share of the events that each stands for.

    It is linear between them, and constant beyond the first and the last, so no mark can be more productive than those
    that were seen. A missing mark has the mean.
    """

    marks: Floats
    values: Floats
    shares: Floats

    def checked(self) -> "Productivity":
        """Return one that was stored."""
        for array in (self.marks, self.values, self.shares):
            require(array, (max(self.marks.size, 1),))
        if not ((np.diff(self.marks) > 0).all() and np.abs(self.marks).max() <= MAX_MAGNITUDE):
            raise ValueError("a productivity needs ascending marks")
        if min(self.values.min(), self.shares.min()) < 0 or max(abs(self.mean - 1), abs(self.shares.sum() - 1)) > 1e-3:
            raise ValueError("a productivity must be non-negative, with a mean of 1")
        return self

    @property
    def mean(self) -> float:
        return float(self.values @ self.shares)

    def at(self, marks: Floats) -> Floats:
        return np.where(np.isnan(marks), self.mean, np.interp(marks, self.marks, self.values))

    def draw(self, count: int, random: np.random.Generator) -> Floats:
        """Draw marks like those that were seen."""
        return random.choice(self.marks, count, p=self.shares / self.shares.sum())


def amounts_of(entries: Entries, productivities: dict[int, Productivity]) -> Floats:
    """Return what each entry counts for in a filter bank. An empty array means 1 for each."""
    if not productivities:
        return np.empty(0)
    marks, amounts = entries.all_marks(), np.ones(len(entries))
    for channel, productivity in productivities.items():
        own = entries.codes == channel
        amounts[own] = productivity.at(marks[own])
    return amounts
