"""What a baseline regressor is.

Beside the filter bank's features, the design matrix has one column for each kind of baseline. A column is a
non-negative function of time that depends on earlier events only. The kinds are alternatives: the kernel is fitted
beside each in turn, with a positive weight on its column, and the evidence chooses among these *readings*.
"""

import math
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Self

from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.design.moving.counts import Counts
from streamhawk.core.design.moving.course import Course, Follower
from streamhawk.core.options import Options
from streamhawk.core.time.clock import Clock
from streamhawk.core.time.entries import Entries


class Batch(NamedTuple):
    """The next entries of a stream, as one channel's regressors see them."""

    entries: Entries
    own: Indices  # the positions of the channel's events
    weights: Floats  # of each entry, after forgetting
    gaps: Floats  # the time observed between each entry and the one before
    duration: float  # the weighted time observed
    fade: float  # the factor by which earlier weights fell meanwhile
    clock: Clock
    refit: bool  # whether the schedule allows dearer work now


class Excitation(NamedTuple):
    """What the pilot estimate's kernels make of the channel."""

    values: Floats  # at each of its events in the batch
    share: float  # of all its events that were triggered


class Column(NamedTuple):
    """A regressor over one batch."""

    values: Floats | float  # just before each of the channel's events
    integral: float  # over the observed time, weighted
    after: "Baseline"  # the regressor, once it has seen the batch
    integrals: Floats | None = None  # since each entry before. Left out, it is taken to hold from event to event


class Errors(NamedTuple):
    """How far the errors of a column can mislead the fit of a kernel, as standard deviations."""

    slope: float = 0.0  # of the log-likelihood, along the mass at any rate
    mass: float = 0.0  # of a kernel, whatever its rate


class Baseline:
    """One channel's regressor of one kind. Instances never change, so a batch can be tried more than once.

    A kind needs ``name``, ``meet`` and ``course``. It overrides the rest if it has a state, a prior or a constraint.
    """

    name: ClassVar[str]

    @classmethod
    def applies(cls, options: Options) -> bool:
        """Whether a stream with these options has this column. Least squares has the Gram integrals of no new one."""
        return options.loss == "likelihood"

    def meet(self, batch: Batch) -> Callable[[Excitation], Column]:
        """Return the column over a batch, as a function of the pilot estimate, which may yet be refined."""
        raise NotImplementedError

    def course(self, share: float, mean: float) -> Course | None:
        """Return the baseline as a function of time, given its share of the events and its mean. None is a constant."""
        raise NotImplementedError

    def follower(self, course: Course, time: float) -> Follower:
        """Return a course that is ready to go on from the last batch, which ended at ``time`` on the stream's clock."""
        return Follower(course)

    def restarted(self, batch: Batch) -> Self:
        """Return what survives when a monitor restarts the statistics, after these last entries."""
        return type(self)()

    @property
    def counts(self) -> Counts | None:
        """The channel's recent events by time, if this kind keeps them. Forecasts are tried out on them."""
        return None

    @property
    def penalty(self) -> float:
        """The prior: minus the log of this reading's odds against a constant baseline."""
        return 0.0

    @property
    def errors(self) -> Errors:
        return Errors()

    @property
    def longest_lag(self) -> float:
        """The constraint on the kernel: the most events of the channel that a time scale of it may span."""
        return math.inf

    def merged(self, other: Self) -> Self:
        """Add what was learned from an independent recording."""
        return self

    def stored(self) -> dict[str, Floats]:
        """The state as named arrays, for a checkpoint."""
        return {}

    @classmethod
    def restored(cls, arrays: Mapping[str, Floats], options: Options) -> Self:
        """The inverse of ``stored``. Raises ``ValueError`` or ``KeyError`` if the arrays are no such state."""
        return cls()
