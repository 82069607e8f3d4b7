"""What a kernel may be built from.

Neighbouring poles of full order are so overcomplete that they also span the Laguerre functions of the rates between
them. So the statistics of a coarse bank serve a grid of rates several times as fine.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.design.translation import interpolation
from streamhawk.core.fit import prior

# Power laws (1 + t/c)^−(1+a) are offered with these a, and with each rate of the grid but the slowest two as 1/c.
_EXPONENTS = (0.2, 0.6, 1.8)
# A power law has under 1e-3 of its mass at rates above this many times 1/c, and is cut off there.
_FASTEST = 12.0


@dataclass(frozen=True, eq=False)
class Grid:
    """Laguerre functions at ascending rates, listed rate by rate, as combinations of one source's features."""

    rates: Floats
    orders: Indices
    functions: Floats

    @staticmethod
    def of(bank: FilterBank, steps: int) -> "Grid":
        """Return the grid with this many steps from each pole to the next."""
        # Rounded ratios let banks of one shape share the work, whatever their unit of time.
        shape = _refine(tuple(float(f"{rate / bank.rates[0]:.12g}") for rate in bank.rates), bank.orders, steps)
        return Grid(shape.rates * bank.rates[0], shape.orders, shape.functions)


@lru_cache(maxsize=16)
def _refine(rates: tuple[float, ...], orders: tuple[int, ...], steps: int) -> Grid:
    starts, features = np.cumsum([0, *orders]), np.eye(sum(orders))
    found = [(rate, features[start:end]) for rate, start, end in zip(rates, starts, starts[1:], strict=False)]
    poles = np.argsort(rates).tolist()
    for place, (slow, fast) in enumerate(pairwise(poles)):
        near = poles[max(place - 1, 0) : place + 3]
        for step in range(1, steps):
            rate = rates[slow] * (rates[fast] / rates[slow]) ** (step / steps)
            given = tuple((float(f"{rates[pole] / rate:.9g}"), orders[pole]) for pole in near)
            mix = interpolation(max(orders[slow], orders[fast]), given)
            if len(mix):
                found.append((rate, mix @ np.vstack([found[pole][1] for pole in near])))
    found.sort(key=lambda entry: entry[0])
    return Grid(
        np.array([rate for rate, _ in found]),
        np.array([len(rows) for _, rows in found]),
        np.vstack([rows for _, rows in found]),
    )


class Dictionary:
    """The part of a grid that the data can support, which has ``orders`` functions at each of its rates.

    Its *columns* are the Laguerre functions, the baseline, and then the *atoms*, which are non-negative by
    themselves: exponentials and power laws. All but the baseline have unit mass. With ``single``, a kernel is one
    component of full order, because the user fixed the order.
    """

    def __init__(self, grid: Grid, orders: Indices, extent: prior.Extent, single: bool) -> None:
        used = orders > 0
        self.rates, self.orders, self.single = grid.rates[used], orders[used], single
        self.starts = np.cumsum(self.orders) - self.orders  # the first column of each rate
        self.baseline = int(self.orders.sum())  # its column
        self.atoms = slice(self.baseline + 1, None)
        self.owners = np.repeat(np.arange(len(self.rates)), self.orders)  # the rate of each Laguerre function
        self.levels = np.arange(self.baseline) - self.starts[self.owners]
        # By rate and order. A rate that the user gave is not in question.
        rates, by_order = self.rates[:, None], np.arange(self.orders.max(initial=1) + 1)
        self.penalties = (extent.slowness(rates) + extent.lent(rates) * by_order) * (len(grid.rates) > 1)
        self._grid, self._rows = grid, (np.cumsum(grid.orders) - grid.orders)[used][self.owners] + self.levels

    @cached_property
    def laws(self) -> Floats:
        """Each power law as masses on the exponentials: ``ρ^a e^{−ρc}`` for each unit of ``log ρ``."""
        if self.single or len(self.rates) < 4:
            return np.zeros((0, len(self.rates)))
        scaled = self.rates / self.rates[2:, None]
        fade = np.exp(-np.minimum(scaled, _FASTEST)) * (scaled < _FASTEST) * np.gradient(np.log(self.rates))
        masses = np.vstack([scaled**exponent * fade for exponent in _EXPONENTS])
        return masses / masses.sum(axis=1, keepdims=True)

    @cached_property
    def atom_penalties(self) -> Floats:
        return np.append(self.penalties[:, 1], self.laws @ self.penalties[:, 1])

    @cached_property
    def columns(self) -> Floats:
        """Each column as a row over the source's features, followed by the baseline."""
        functions = self._grid.functions
        plain = functions[self._rows[self.starts]]
        parts = [functions[self._rows], 0 * functions[:1], plain, self.laws @ plain]
        out = np.zeros((sum(map(len, parts)), functions.shape[1] + 1))
        np.concatenate(parts, out=out[:, :-1])
        out[self.baseline, -1] = 1.0
        return out

    def fold(self, values: Floats) -> Floats:
        """Spell out the atoms, which leaves the masses of the Laguerre functions and the baseline."""
        folded, plain, laws = np.split(values.copy(), np.cumsum([self.baseline + 1, len(self.rates)]))
        folded[self.starts] += plain + laws @ self.laws
        return folded
