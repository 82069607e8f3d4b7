"""Version 1, as release 0.1 wrote it. Users hold such files, so nothing here may change.

Its arrays are the first engine's own. A *lane* is one rate and one channel, numbered by rate and then channel. Features
are numbered by level and then lane. A row has the features and then a constant. Rows, and the lanes of a state, are
padded to a multiple of eight.
"""

from typing import Any

import msgspec
from numpy import ndarray

# The floats that a monitor kept for each channel, with the shape of each field.
CHANNEL_FIELDS: dict[str, tuple[int, ...]] = {
    "rate": (),
    "learned": (),
    "trust": (),
    "strain": (),
    "damage": (),
    "events": (),
    "gaps": (),
    "base": (),
    "excited": (),
    "hush": (),
    "silent": (),
    "silent_at": (),
    "evidence": (16,),
    "run_events": (16,),
    "run_gaps": (16,),
    "recent": (2, 3),
    "past": (2, 3),
    "costs": (3, 16),
    "open": (),
    "lead": (),
    "told": (),
    "open_events": (),
    "open_gaps": (),
    "held_until": (),
    "patience": (),
    "suspects": (16,),
}


class Timeline(msgspec.Struct):
    kind: str
    whole: str
    fraction: float
    noise: float


class Clock(msgspec.Struct):
    now: float
    barrier: float
    last_stamp: float
    front: float
    released: int
    merged: int
    tick: float
    spreading: bool
    look_from: int
    times: ndarray
    codes: ndarray


class Ladder(msgspec.Struct):
    rates: tuple[float, ...]
    orders: tuple[int, ...]
    channels: int


class Sums(msgspec.Struct):
    ladder: Ladder
    forgetting: float
    state: ndarray  # by level and lane, then a row that counts the events at the present time
    counts: ndarray
    pairs: ndarray
    edge: ndarray
    cross: ndarray | None
    square_edge: ndarray | None
    now: float
    reference: float
    opened: float | None
    closed_duration: float
    squared_weights: float
    observed: float


class Expansion(msgspec.Struct):
    hessians: ndarray
    gradients: ndarray
    seen: ndarray


class Learned(msgspec.Struct):
    sums: Sums
    expansion: Expansion
    guides: ndarray


class Pace(msgspec.Struct):
    log_sum: float
    count: float
    shortest: tuple[float, ...]


class Learner(msgspec.Struct):
    times: ndarray  # only the first ``filled`` of these and of ``codes`` mean anything
    codes: ndarray
    filled: int
    learned: Learned | None
    pace: Pace
    count: int
    refresh_at: int
    every: int
    tolerance: float
    origin: float
    span: float


class Engine(msgspec.Struct):
    options: dict[str, Any]
    clock: Clock
    learner: Learner
    noise: float
    started: bool
    paused: bool
    merged_in: int
    forgotten: int


class Predictor(msgspec.Struct):
    ladder: Ladder
    baselines: ndarray
    readout: ndarray  # for each target, two arrays shaped like the state, of which the first has the masses
    state: ndarray
    now: float


class Histogram(msgspec.Struct):
    recent: ndarray
    earlier: ndarray
    variance: float
    learned: float


class Finding(msgspec.Struct):
    time: float
    kind: str
    channel: int
    size: float


class Tracker(msgspec.Struct):
    rows: ndarray
    predictor: Predictor | None
    histogram: Histogram
    count: int
    refit_at: int
    delay: int
    fitted_at: float
    unstable: bool
    shifted: bool
    findings: list[Finding]


class Monitor(msgspec.Struct):
    tracker: Tracker
    false_alarm: float
    on_change: str


class State(msgspec.Struct):
    """An identifier or a monitor."""

    engine: Engine
    timeline: Timeline | None
    has_start: bool
    n_late: int
    solve_at: float
    model: dict[str, Any] | None
    monitor: Monitor | None


class Stepper(msgspec.Struct):
    predictor: Predictor
    rows: ndarray
    radius: float
    pace: float


class Present(msgspec.Struct):
    """What a river estimator keeps for a key, beside its monitor."""

    counts: list[int]
    lasts: list[float]
    stepper: Stepper | None
    source: float
    learned: int
    wait: int
    tick: float
    stamp: float
    readings: list[tuple[float, float, float, float]]
    radius: float
    score: float
    codes: int
