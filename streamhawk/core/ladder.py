"""The dictionary of Laguerre functions, and where each of them sits in the state."""

from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from streamhawk.core import basis
from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.options import MAX_CHANNELS, MAX_ORDER
from streamhawk.core.simd import padded


class Ladder(msgspec.Struct, frozen=True, dict=True):
    """Rates (*rungs*), each carried to some order for every channel.

    Orders do not increase along the rungs. Features are numbered by level, then rung, then source channel, and
    the constant 1 comes last. A fixed ``β`` and order is a ladder of one rung.
    """

    rates: tuple[float, ...]
    orders: tuple[int, ...]
    channels: int

    def __post_init__(self) -> None:
        if not (
            len(self.rates) == len(self.orders) > 0
            and all(0 < rate < np.inf for rate in self.rates)
            and list(self.orders) == sorted(self.orders, reverse=True)
            and 1 <= self.orders[-1] <= self.orders[0] <= MAX_ORDER
            and 1 <= self.channels <= MAX_CHANNELS
        ):
            raise ValueError("the rates and orders do not form a ladder")

    @cached_property
    def offsets(self) -> Indices:
        """The first feature of each level, then the index of the constant."""
        widths = [self.channels * sum(order > level for order in self.orders) for level in range(self.orders[0])]
        return np.cumsum([0, *widths])

    @cached_property
    def constant(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def size(self) -> int:
        """The length of a row of features, padded to whole vectors."""
        return padded(self.constant + 1)

    @cached_property
    def lanes(self) -> Floats:
        """The rate, source and order of each lane, as the compiled loops take them."""
        count = len(self.rates) * self.channels
        lanes = np.repeat([[1.0], [-9.0], [1.0]], padded(count), axis=1)
        lanes[0, :count] = np.repeat(self.rates, self.channels)
        lanes[1, :count] = np.arange(count) % self.channels
        lanes[2, :count] = np.repeat(self.orders, self.channels)
        return lanes

    @cached_property
    def places(self) -> tuple[Indices, Indices]:
        """The level and the lane of each feature."""
        level = np.repeat(np.arange(self.orders[0]), np.diff(self.offsets))
        return level, np.arange(self.constant) - self.offsets[level]

    @cached_property
    def sources(self) -> Indices:
        """The channel that each feature listens to."""
        return self.places[1] % self.channels

    @cached_property
    def jumps(self) -> Floats:
        """What an event of its source adds to each feature: the paper's ``B``."""
        level, lane = self.places
        return self.lanes[0, lane] * (-1.0) ** level

    @cached_property
    def blocks(self) -> tuple[Indices, ...]:
        """For each rung, its features that listen to channel 0. Add ``j`` for channel ``j``."""
        return tuple(self.offsets[:order] + rung * self.channels for rung, order in enumerate(self.orders))

    def rest(self) -> Floats:
        """The state before any event."""
        return np.zeros((self.orders[0] + 1, self.lanes.shape[1]))

    def features(self, state: Floats) -> Floats:
        """Return ``χ`` just after the present time, so with the events at that time."""
        return state[self.places] + self.jumps * state[-1, self.places[1]]

    def carry(self, state: Floats, other: "Ladder", matrix: Floats) -> Floats:
        """Return the state of ``other`` as one of this ladder, whose features are ``matrix`` times the other's."""
        carried = self.rest()
        carried[self.places] = matrix[: self.constant, : other.constant] @ state[other.places]
        carried[-1, : self.offsets[1]] = np.tile(state[-1, : self.channels], len(self.rates))
        return carried

    def spread_out(self, values: Floats) -> Floats:
        """Arrange a leading axis of features as two, level and lane, with zeros where there is no feature."""
        grid = np.zeros((self.orders[0], self.lanes.shape[1], *values.shape[1:]))
        grid[self.places] = values
        return grid

    def drift(self, values: Floats, shift: float) -> Floats:
        """Return ``(A + shift · I) values``, along the leading axis."""
        moved = np.tensordot(basis.generator(self.orders[0]), self.spread_out(values), 1)[self.places]
        return (moved.T * np.abs(self.jumps)).T + shift * values

    def undrift(self, values: Floats, shift: float) -> Floats:
        """Solve ``(A + shift · I) x = values``, by the recursion that ``solve_lyapunov`` describes."""
        right, rates = self.spread_out(values), self.lanes[0, : self.offsets[1]]
        right, before = right[:, : len(rates)], 0.0
        out: Any = np.empty_like(right)
        right[1:] += right[:-1].copy()
        for level in range(len(right)):
            before = out[level] = ((rates + shift) * before - right[level]) / (rates - shift)
        return out[self.places]
