"""What a kernel may be built from.

Neighbouring rungs of full order are so overcomplete that they also span the Laguerre functions of the rates
between them. So the statistics of a coarse ladder serve a grid of rates several times as fine.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.ladder import Ladder
from streamhawk.core.translation import interpolation

# Power laws (1 + t/c)^−(1+a) are offered with these a, and every rate of the grid as 1/c.
_EXPONENTS = (0.2, 0.6, 1.8)


@dataclass(frozen=True, eq=False)
class Grid:
    """Laguerre functions at ascending rates, listed rate by rate, as combinations of one source's features."""

    rates: Floats
    orders: Indices
    functions: Floats

    @staticmethod
    def of(ladder: Ladder, steps: int) -> "Grid":
        """Return the grid with this many steps from each rung to the next."""
        ratios = tuple(float(f"{rate / ladder.rates[0]:.12g}") for rate in ladder.rates)
        shape = _refine(ratios, ladder.orders, steps)
        return Grid(shape.rates * ladder.rates[0], shape.orders, shape.functions)


@lru_cache(maxsize=16)
def _refine(rates: tuple[float, ...], orders: tuple[int, ...], steps: int) -> Grid:
    starts, features = np.cumsum([0, *orders]), np.eye(sum(orders))
    found = [(rate, features[start:end]) for rate, start, end in zip(rates, starts, starts[1:], strict=False)]
    rungs = np.argsort(rates).tolist()
    for place, (slow, fast) in enumerate(pairwise(rungs)):
        near = rungs[max(place - 1, 0) : place + 3]
        for step in range(1, steps):
            rate = rates[slow] * (rates[fast] / rates[slow]) ** (step / steps)
            given = tuple((float(f"{rates[rung] / rate:.9g}"), orders[rung]) for rung in near)
            mix = interpolation(max(orders[slow], orders[fast]), given)
            if len(mix):
                found.append((rate, mix @ np.vstack([found[rung][1] for rung in near])))
    found.sort(key=lambda entry: entry[0])
    return Grid(
        np.array([rate for rate, _ in found]),
        np.array([len(rows) for _, rows in found]),
        np.vstack([rows for _, rows in found]),
    )


class Menu:
    """The part of a grid that the data can support.

    Its *columns* are the Laguerre functions, the baseline, and then the *atoms*, which are non-negative by
    themselves: exponentials and power laws. All but the baseline have unit mass.
    """

    def __init__(self, grid: Grid, orders: Indices, duration: float, events: float, whole: bool) -> None:
        used = orders > 0
        self.rates, self.orders = grid.rates[used], orders[used]
        # How many times each rate's own time scale has been observed, and the events of a channel in that time.
        self.spans, self.events = np.maximum(self.rates * duration, 1e-100), events
        # Whether a kernel is a single block of full order, because the user fixed the order.
        self.whole = whole
        self.starts = np.cumsum(self.orders) - self.orders
        self.constant = int(self.orders.sum())
        self.owners = np.repeat(np.arange(len(self.rates)), self.orders)
        self.levels = np.arange(self.constant) - self.starts[self.owners]
        self._grid, self._rows = grid, (np.cumsum(grid.orders) - grid.orders)[used][self.owners] + self.levels

    @cached_property
    def laws(self) -> Floats:
        """Each power law as masses on the exponentials: ``ρ^a e^{−ρc}`` for each unit of ``log ρ``."""
        if self.whole or len(self.rates) < 4:
            return np.zeros((0, len(self.rates)))
        scaled = self.rates / self.rates[2:, None]
        fade = np.exp(-np.minimum(scaled, 40)) * (scaled < 12) * np.gradient(np.log(self.rates))
        masses = np.vstack([scaled**exponent * fade for exponent in _EXPONENTS])
        return masses / masses.sum(axis=1, keepdims=True)

    @cached_property
    def columns(self) -> Floats:
        """Each column as a row over the source's features and the constant."""
        functions = self._grid.functions
        plain = functions[self._rows[self.starts]]
        parts = [functions[self._rows], 0 * functions[:1], plain, self.laws @ plain]
        out = np.zeros((sum(map(len, parts)), functions.shape[1] + 1))
        np.concatenate(parts, out=out[:, :-1])
        out[self.constant, -1] = 1.0
        return out

    def fold(self, values: Floats) -> Floats:
        """Spell out the atoms, which leaves the masses of the Laguerre functions and the baseline."""
        folded, plain, laws = np.split(values.copy(), np.cumsum([self.constant + 1, len(self.rates)]))
        folded[self.starts] += plain + laws @ self.laws
        return folded
