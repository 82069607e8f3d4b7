"""Version 2. Once it is released nothing here may change: add a version, and a migration to it.

Times are offsets from the stream's origin. Features are numbered by level, then pole, then source channel, and a row
has the features followed by one column for each name in ``baselines``. No array is padded.
"""

from typing import Annotated, Any, Literal

import msgspec
from numpy import ndarray

Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
Positive = Annotated[int, msgspec.Meta(ge=1, le=2**62)]
Amount = Annotated[float, msgspec.Meta(ge=0, le=1e300)]
Number = Annotated[float, msgspec.Meta(ge=-1e300, le=1e300)]
Length = Annotated[float, msgspec.Meta(ge=0, le=1e101)]
Time = Annotated[float, msgspec.Meta(ge=-1e101, le=1e101)]
#: A time, or minus infinity for "not yet".
Since = Annotated[float, msgspec.Meta(le=1e101)]
#: The state of a part that names its own arrays, such as a regressor.
Arrays = dict[str, ndarray]
#: The state of each kind of baseline regressor, for each channel.
Baselines = dict[str, list[Arrays]]
#: Stands for a missing mark, since no stored array holds NaN.
NO_MARK = 1e300


class Timeline(msgspec.Struct):
    kind: str
    whole: str
    fraction: float
    rounding: float


class Entries(msgspec.Struct):
    times: ndarray
    codes: ndarray  # a channel, or −1 to −4: observation resumes or pauses, a spliced recording begins or ends
    marks: ndarray | None = None  # NO_MARK where there is none


class Clock(msgspec.Struct):
    timeline: Timeline | None
    now: Since
    barrier: Since
    last_stamp: Since
    front: Since
    released: Count
    merged: Count
    tick: Length
    spreading: bool
    bent: bool
    look_from: Count
    held: Entries


class Filters(msgspec.Struct):
    """A bank of Laguerre filters, and its state at the time ``now``."""

    rates: tuple[Annotated[float, msgspec.Meta(ge=1e-150, le=1e150)], ...]
    orders: tuple[int, ...]
    now: Since
    features: ndarray  # just before that time
    present: ndarray  # the events of each channel at that time


class Sums(msgspec.Struct):
    filters: Filters
    counts: ndarray
    loads: ndarray
    boundary: ndarray
    cross: ndarray | None
    ties: ndarray | None
    square_boundary: ndarray | None
    reference: Since
    opened: Time | None
    closed_duration: Length
    squared_weights: Amount
    observed: Length
    baselines: Baselines
    exposures: ndarray
    hessians: ndarray
    gradients: ndarray
    pilots: ndarray
    marks: list[Arrays]  # by channel
    ages: list[Arrays]


class Gaps(msgspec.Struct):
    log_sum: Number
    count: Amount
    shortest: tuple[Annotated[float, msgspec.Meta(gt=0)], ...]


class Learner(msgspec.Struct):
    pending: Entries
    sums: Sums | None
    gaps: Gaps
    count: Count
    refit_at: Count
    every: Annotated[int, msgspec.Meta(ge=1, le=2**20)]
    misfit: Annotated[float, msgspec.Meta(ge=1)]
    first: Annotated[float, msgspec.Meta(ge=-1e101)]
    span: Length
    inherited: Baselines | None


class Engine(msgspec.Struct):
    options: dict[str, Any]
    clock: Clock
    learner: Learner
    started: bool
    paused: bool
    merged_in: Count
    forgotten: Count


class Follower(msgspec.Struct):
    """A channel's baseline that moves, and the state of the filter that follows its level."""

    channel: Count
    edges: ndarray
    levels: ndarray
    profiles: list[tuple[float, ndarray]]
    timezone: str | None
    memory: float
    share: float
    recovered: float
    state: ndarray | None


class Productivity(msgspec.Struct):
    channel: Count
    marks: ndarray
    values: ndarray
    shares: ndarray


class Recovery(msgspec.Struct):
    channel: Count
    ages: ndarray
    values: ndarray
    mean: float


class Predictor(msgspec.Struct):
    filters: Filters
    masses: ndarray
    baselines: ndarray
    followers: list[Follower]
    origin: Time
    productivities: list[Productivity] = []
    recoveries: list[Recovery] = []
    lasts: list[Since | None] = []  # the time of each channel's last event; None where that is not known


class Histogram(msgspec.Struct):
    recent: ndarray
    earlier: ndarray
    variance: Amount
    learned: Amount
    series: ndarray


class Finding(msgspec.Struct):
    time: Time
    kind: Literal["burst", "silence", "change", "instability"]
    channel: Annotated[int, msgspec.Meta(ge=-1)]
    start: Time
    observed: Number
    expected: Number
    ratio: Number


class Episode(msgspec.Struct):
    finding: Finding
    tests: Annotated[list[tuple[str, int]], msgspec.Meta(min_length=1)]


class Tracker(msgspec.Struct):
    channels: Arrays
    timers: Arrays
    cascade: Arrays
    episodes: list[Episode]
    spans: list[tuple[Time, Time]]
    findings: list[Finding]  # alarms that nobody has collected yet
    predictor: Predictor | None
    histogram: Histogram
    count: Count
    refit_at: Positive
    delay: Count
    fitted_at: Time
    unstable: bool
    shifted: bool
    ratio: Annotated[float, msgspec.Meta(ge=0, le=1)]
    hold: Amount
    grace: Amount
    changed_from: Time | None
    is_hasty: bool


class History(msgspec.Struct):
    """A table of counts, with its open bin, its bars and its cycle."""

    state: Arrays
    origin: Time
    table: ndarray
    bars: ndarray
    profiles: list[tuple[float, ndarray]]
    timezone: str | None
    evidence: Number
    calm: Amount


class Swing(msgspec.Struct):
    sign: Literal[-1, 1]
    start: Time
    end: Time
    level: Amount
    divide: Amount
    credit: Amount
    spent: Amount
    lasted: Amount


class Sentry(msgspec.Struct):
    tracker: Tracker
    history: History | None
    swing: Swing | None
    waited: Count
    first: Time


class Monitor(msgspec.Struct):
    sentry: Sentry
    false_alarm: Annotated[float, msgspec.Meta(gt=0, lt=1)]
    on_change: Literal["restart", "continue"]


class State(msgspec.Struct):
    """An identifier or a monitor."""

    engine: Engine
    has_start: bool
    n_late: Count
    solve_at: Annotated[float, msgspec.Meta(ge=1)]
    model: dict[str, Any] | None
    monitor: Monitor | None


class Stepper(msgspec.Struct):
    predictor: Predictor
    channels: Arrays
    radius: Number
    last_intensity: Amount


class Present(msgspec.Struct):
    """What a river estimator keeps for a key, beside its monitor."""

    counts: list[Count]
    lasts: list[Time]
    stepper: Stepper | None
    source: Since
    learned: Count
    wait: int
    tick: Length
    stamp: Since
    readings: list[tuple[float, float, float, float]]
    radius: Number
    score: Amount
    codes: Annotated[int, msgspec.Meta(ge=0)]
