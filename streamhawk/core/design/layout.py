"""Which regressor owns which columns of the design matrix."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.compiler.simd import padded
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.design.baseline import Baseline
from streamhawk.core.design.constant import Constant
from streamhawk.core.design.moving.regressor import Moving
from streamhawk.core.options import Options

#: Every kind of baseline regressor.
BASELINES: list[type[Baseline]] = [
    Constant,
    Moving,
]
#: For each channel, its regressor of each kind.
Baselines = list[tuple[Baseline, ...]]


def baseline_kinds(options: Options) -> tuple[type[Baseline], ...]:
    """The kinds that a stream with these options has."""
    return tuple(kind for kind in BASELINES if kind.applies(options))


def new_baselines(options: Options) -> Baselines:
    return [tuple(kind() for kind in baseline_kinds(options))] * options.n_channels


@dataclass(frozen=True)
class Layout:
    """A row ``ξ`` has the bank's features, then a column for each kind of baseline, then zeros up to whole vectors."""

    bank: FilterBank
    kinds: tuple[type[Baseline], ...]

    @cached_property
    def kernel(self) -> slice:
        return slice(self.bank.size)

    @cached_property
    def baselines(self) -> Indices:
        """The column of each kind."""
        return self.bank.size + np.arange(len(self.kinds))

    def column(self, kind: type[Baseline]) -> int:
        return int(self.baselines[self.kinds.index(kind)])

    @cached_property
    def size(self) -> int:
        """The number of columns in use."""
        return self.bank.size + len(self.kinds)

    @cached_property
    def width(self) -> int:
        """The length of a row."""
        return padded(self.size)

    def row(self, kernel: Floats | float, baselines: Floats | float) -> Floats:
        """Put the values of the two kinds of regressor in their columns."""
        row = np.zeros(self.width)
        row[self.kernel], row[self.baselines] = kernel, baselines
        return row
