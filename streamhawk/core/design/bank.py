"""The kernel's regressors: a bank of Laguerre filters, and where each of them sits in the state."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.compiler.simd import padded
from streamhawk.core.design import laguerre
from streamhawk.core.options import MAX_CHANNELS, MAX_ORDER

# The channel of a lane that only pads the state. No entry has this code.
_NO_CHANNEL = -9.0


@dataclass(frozen=True)
class FilterBank:
    """Laguerre filters at some *poles*. Each has a rate ``β`` and an order, and is run for every channel.

    The outputs ``χ`` are the *features*. They are numbered by level, then pole, then source channel, and orders do not
    increase along the poles. A fixed ``β`` and order is a bank of one pole.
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
            raise ValueError("the rates and orders do not form a filter bank")

    @cached_property
    def offsets(self) -> Indices:
        """The first feature of each level, then the number of features."""
        widths = [self.channels * sum(order > level for order in self.orders) for level in range(self.orders[0])]
        return np.cumsum([0, *widths])

    @cached_property
    def size(self) -> int:
        """The number of features."""
        return int(self.offsets[-1])

    @cached_property
    def n_lanes(self) -> int:
        """The number of filters. The features up to here are their first levels, which are plain exponentials."""
        return len(self.rates) * self.channels

    @cached_property
    def lanes(self) -> Floats:
        """The rate, source and order of each lane, as the compiled loops take them."""
        count = self.n_lanes
        lanes = np.repeat([[1.0], [_NO_CHANNEL], [1.0]], padded(count), axis=1)
        lanes[0, :count] = np.repeat(self.rates, self.channels)
        lanes[1, :count] = np.arange(count) % self.channels
        lanes[2, :count] = np.repeat(self.orders, self.channels)
        return lanes

    @cached_property
    def places(self) -> tuple[Indices, Indices]:
        """The level and the lane of each feature."""
        level = np.repeat(np.arange(self.orders[0]), np.diff(self.offsets))
        return level, np.arange(self.size) - self.offsets[level]

    @cached_property
    def sources(self) -> Indices:
        """The channel that each feature listens to."""
        return self.places[1] % self.channels

    @cached_property
    def poles(self) -> Indices:
        """The pole of each feature."""
        return self.places[1] // self.channels

    @cached_property
    def jumps(self) -> Floats:
        """What an event of its source adds to each feature: the paper's ``B``."""
        level, lane = self.places
        return self.lanes[0, lane] * (-1.0) ** level

    @cached_property
    def by_pole(self) -> tuple[Indices, ...]:
        """For each pole, its features that listen to channel 0. Add ``j`` for channel ``j``."""
        return tuple(self.offsets[:order] + pole * self.channels for pole, order in enumerate(self.orders))

    @cached_property
    def in_pole_order(self) -> Indices:
        """All of ``by_pole`` in a row."""
        return np.concatenate(self.by_pole)

    @cached_property
    def pole_starts(self) -> Indices:
        """Where each pole begins in that row."""
        return np.cumsum([0, *self.orders[:-1]])

    def rest(self) -> Floats:
        """The state before any event."""
        return np.zeros((self.orders[0] + 1, self.lanes.shape[1]))

    def state_of(self, before: Floats, present: Floats) -> Floats:
        """Return the state with the features ``before`` the present time, and each channel's events at that time."""
        state = self.rest()
        state[self.places] = before
        state[-1, : self.n_lanes] = np.tile(present, len(self.rates))
        return state

    def split(self, state: Floats) -> tuple[Floats, Floats]:
        """The inverse of ``state_of``."""
        return state[self.places], state[-1, : self.channels].copy()

    def features(self, state: Floats) -> Floats:
        """Return ``χ`` just after the present time, so with the events at that time."""
        return state[self.places] + self.jumps * state[-1, self.places[1]]

    def _by_level(self, values: Floats) -> Floats:
        """Arrange a leading axis of features as two, level and lane, with zeros where there is no feature."""
        grid = np.zeros((self.orders[0], self.n_lanes, *values.shape[1:]))
        grid[self.places] = values
        return grid

    def apply_generator(self, values: Floats, shift: float) -> Floats:
        """Return ``(A + shift · I) values``, along the leading axis."""
        moved = np.tensordot(laguerre.generator(self.orders[0]), self._by_level(values), 1)[self.places]
        return (moved.T * np.abs(self.jumps)).T + shift * values

    def solve_generator(self, values: Floats, shift: float) -> Floats:
        """Solve ``(A + shift · I) x = values``, along the leading axis.

        With the shift matrix ``N``, ``(I + N)(A + sI) = (β + s) N − (β − s) I``. So each level follows from the last.
        """
        right, rates, before = self._by_level(values), self.lanes[0, : self.n_lanes], 0.0
        rates = rates.reshape(-1, *[1] * (values.ndim - 1))
        out: Any = np.empty_like(right)
        right[1:] += right[:-1].copy()
        for level in range(len(right)):
            before = out[level] = ((rates + shift) * before - right[level]) / (rates - shift)
        return out[self.places]
