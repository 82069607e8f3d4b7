"""From each version's records to the next one's. Nothing here knows the engine."""

import math
from typing import Any

import numpy as np

from streamhawk.checkpoint import v1, v2
from streamhawk.checkpoint.records import copied

_ENTER = -3
# What an episode could have been told as. One that was joined to a burst in another channel is a burst too.
_BURST, _SILENCE, _JOINED = 1, 2, 6
_RENAMED = {"strain": "recent_alarms", "damage": "excess_events", "hush": "since_any", "evidence": "cusum"}


def state_from_v1(state: v1.State) -> v2.State:
    """The stream had only a constant baseline. Other kinds start from it when the state is loaded."""
    engine, timeline = state.engine, state.timeline
    origin = int(timeline.whole) / (1 if timeline.kind == "numbers" else 1e9) + timeline.fraction if timeline else 0.0
    clock = copied(
        v2.Clock,
        engine.clock,
        timeline=timeline and copied(v2.Timeline, timeline, rounding=timeline.noise),
        bent=False,
        held=v2.Entries(engine.clock.times, engine.clock.codes),
    )
    monitor = state.monitor and copied(v2.Monitor, state.monitor, sentry=_sentry(state.monitor.tracker, origin))
    learner = _learner(engine.learner, origin)
    return copied(v2.State, state, engine=copied(v2.Engine, engine, clock=clock, learner=learner), monitor=monitor)


def present_from_v1(present: v1.Present) -> v2.Present:
    old = present.stepper
    stepper = old and v2.Stepper(predictor_from_v1(old.predictor), _channels(old.rows), old.radius, old.pace)
    return copied(v2.Present, present, stepper=stepper)


def _learner(learner: v1.Learner, origin: float) -> v2.Learner:
    if not 0 <= learner.filled <= len(learner.times):
        raise ValueError("the waiting events are miscounted")
    times, codes = learner.times[: learner.filled], learner.codes[: learner.filled]
    return copied(
        v2.Learner,
        learner,
        # A spliced recording's own clock was not kept, so it is taken to be this stream's.
        pending=v2.Entries(times + origin * (codes == _ENTER), codes),
        sums=learner.learned and _sums(learner.learned),
        gaps=copied(v2.Gaps, learner.pace),
        refit_at=learner.refresh_at,
        misfit=1.0,
        first=learner.origin,
        inherited=None,
    )


def _features(ladder: v1.Ladder, by_lane: np.ndarray) -> np.ndarray:
    """Pick the features from the last two axes, level and lane."""
    widths = [ladder.channels * sum(order > level for order in ladder.orders) for level in range(by_lane.shape[-2] - 1)]
    return np.concatenate([by_lane[..., level, :width] for level, width in enumerate(widths)], axis=-1)


def _filters(ladder: v1.Ladder, state: np.ndarray, now: float) -> v2.Filters:
    return v2.Filters(ladder.rates, ladder.orders, now, _features(ladder, state), state[-1, : ladder.channels])


def _sums(learned: v1.Learned) -> v2.Sums:
    old, size, channels = learned.sums, len(learned.sums.edge), len(learned.sums.counts)
    duration, rate = old.closed_duration, old.forgetting
    if old.opened is not None:
        length = old.now - old.opened
        duration += math.exp(rate * (old.now - old.reference)) * -math.expm1(-rate * length) / rate if rate else length
    return copied(
        v2.Sums,
        old,
        filters=_filters(old.ladder, old.state, old.now),
        loads=old.counts,
        boundary=old.edge,
        marks=[{} for _ in range(channels)],
        ages=[{} for _ in range(channels)],
        cross=None if old.cross is None else old.cross[:, :size],
        ties=None if old.cross is None else old.pairs,
        square_boundary=old.square_edge,
        baselines={"constant": [{} for _ in range(channels)]},
        exposures=np.full((channels, 1), duration),
        hessians=learned.expansion.hessians[:, : size + 1, : size + 1],
        gradients=learned.expansion.gradients[:, : size + 1],
        pilots=learned.guides[:, None, : size + 1] * np.array([[1.0], [0.0]]),
    )


def predictor_from_v1(old: v1.Predictor, origin: float = 0.0) -> v2.Predictor:
    masses = _features(old.ladder, old.readout[:, 0])
    return v2.Predictor(_filters(old.ladder, old.state, old.now), masses, old.baselines, [], origin)


def _channels(rows: np.ndarray) -> v2.Arrays:
    layout: Any = np.dtype([(name, np.float64, shape) for name, shape in v1.CHANNEL_FIELDS.items()])
    records = np.ascontiguousarray(rows).view(layout)[:, 0]
    return {_RENAMED.get(name, name): records[name] for name in v1.CHANNEL_FIELDS}


def _sentry(old: v1.Tracker, origin: float) -> v2.Sentry:
    """Counts and timers start from here. Version 1 kept no times for an episode, so they come from the usual rate."""
    channels, now = _channels(old.rows), max(old.predictor.now if old.predictor else 0.0, 0.0)
    gap, told = 1 / np.maximum(channels["rate"], 1e-100), channels["told"]
    channels |= {
        "told": np.where(told == _JOINED, _BURST, told),
        "calm": np.full(len(gap), 1e100),
        "run_start": np.maximum(now - channels["run_gaps"] * gap[:, None], 0.0),
        "open_at": np.maximum(now - (channels["gaps"] - channels["open_gaps"]) * gap, 0.0),
        "held_until": channels["held_until"] - channels["open_gaps"],
        "peak_at": np.full(len(gap), now),
        "peak_events": channels["events"],
        "peak_gaps": channels["gaps"],
    }
    tests = (
        ("gap", "silence", channels["silent"]),
        ("fewer", "silence", told == _SILENCE),
        ("more", "burst", channels["told"] == _BURST),
    )
    episodes = [
        v2.Episode(v2.Finding(now, kind, code, now, 0.0, 0.0, 0.0), [(test, code)])  # type: ignore[arg-type]
        for test, kind, is_open in tests
        for code in np.flatnonzero(is_open).tolist()
    ]
    if old.unstable:
        episodes.append(v2.Episode(v2.Finding(now, "instability", -1, now, 0.0, 0.0, 0.95), [("ratio", -1)]))
    tracker = copied(
        v2.Tracker,
        old,
        channels=channels,
        timers={"last": np.full(len(gap), now)},
        cascade={},
        episodes=episodes,
        spans=[],
        findings=[_finding(finding) for finding in old.findings],
        predictor=old.predictor and predictor_from_v1(old.predictor, origin),
        histogram=copied(v2.Histogram, old.histogram, series=np.zeros(1027)),
        ratio=1.0,
        hold=0.0,
        grace=0.0,
        changed_from=None,
        is_hasty=False,
    )
    return v2.Sentry(tracker, None, None, 0, 0.0)


def _finding(old: v1.Finding) -> v2.Finding:
    """Its size was the events expected in a silence, a branching ratio, or the events for each one expected."""
    kind: Any = "silence" if old.kind == "lull" else old.kind
    counts = (0.0, old.size) if old.kind == "silence" else (min(old.size, 1e9) * 100, 100.0)
    return v2.Finding(old.time, kind, old.channel, old.time, *counts, min(old.size, 1.0))
