"""The model that a monitor judges with: the best to be had cheaply from an engine, with no certificate."""

from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import TINY, Floats
from streamhawk.core.design.moving.course import Follower
from streamhawk.core.design.moving.cycle import DAY
from streamhawk.core.design.recovery.curve import Recovery
from streamhawk.core.engine.history import recall
from streamhawk.core.engine.stream import Engine
from streamhawk.core.fit.pilot import QuickReading, plausible_readings
from streamhawk.core.fit.problem import Problem
from streamhawk.core.model.parameters import spectral_radius
from streamhawk.core.model.predictor import Predictor
from streamhawk.core.options import MAX_MAGNITUDE
from streamhawk.core.threads import one_thread
from streamhawk.core.time.clock import Clock
from streamhawk.core.time.entries import RESUME

# Numbers in this range are taken for seconds since 1970: the years 2001 to 2096.
_EPOCH_SECONDS = 1e9, 4e9
# At a ratio of 0.95 a cascade lasts 20 of the kernel's lags. Until the stream has run for 20 such cascades, that part
# of the kernel cannot be told from a baseline that drifts.
_FEWEST_LAGS = 400.0


def natural_period(clock: Clock) -> float | None:
    """The shortest cycle that the stream may be expected to have: one that was named, or a day."""
    options = clock.options
    is_dated = options.timezone is not None or clock.in_seconds or _EPOCH_SECONDS[0] < clock.origin < _EPOCH_SECONDS[1]
    return options.periods[0] if options.periods else DAY if is_dated else None


def experience(engine: Engine, time: float) -> tuple[Floats, Floats]:
    """Return the effective number of each channel's events behind ``working_model``, and their mean rates."""
    sums, options = engine.learner.sums, engine.options
    if sums is not None:
        counts, squares, duration = sums.moments.counts, sums.moments.squared_weights, sums.moments.duration
    else:
        times, codes = engine.learner.pending.times, engine.learner.pending.codes
        weights = np.exp(options.forgetting * np.minimum(times - time, 0.0))
        counts = np.bincount(codes[codes >= 0], weights[codes >= 0], options.n_channels).astype(np.float64)
        squares = float(weights[codes >= 0] @ weights[codes >= 0])
        spans = np.diff(weights, append=1.0) / options.forgetting if options.forgetting else np.diff(times, append=time)
        duration = float(spans[codes >= RESUME].sum())
    return counts * (counts.sum() / max(squares, TINY)), np.maximum(counts, 0.5) / max(duration, 1 / MAX_MAGNITUDE)


class Working(NamedTuple):
    predictor: Predictor  # with the stream's history. Its level goes on drifting, but takes no step for granted
    least_radius: float  # the lowest branching ratio of any reading that is still in question


def working_model(engine: Engine, time: float) -> Working:
    """Return the model at ``time``."""
    learner, channels = engine.learner, engine.options.n_channels
    with one_thread():
        if learner.sums is None:
            learner = learner.copy()
            learner.finish(time, engine.clock)
        problem, followers, recoveries = learner.problem(engine.clock), dict[int, Follower](), dict[int, Recovery]()
        masses, least = np.empty((2, channels, problem.bank.size))
        baselines = np.empty(channels)
        for channel in range(channels):
            readings = plausible_readings(problem, channel, problem.readings(channel))
            scaled = [_expecting(problem, channel, reading) for reading in readings]
            (masses[channel], share), least[channel] = scaled[0], max(scaled, key=lambda own: own[1])[0]
            weight = share * problem.events[channel] / readings[0].loss.exposure
            unit, course, recovery = problem.baseline(channel, readings[0].baseline, weight, share)
            baselines[channel] = weight * unit
            followers |= {channel: Follower(course)} if course else {}
            recoveries |= {channel: recovery} if recovery else {}
        predictor = Predictor.of_masses(problem.bank, masses, baselines)
        predictor.followers, predictor.origin = followers, engine.clock.origin
        predictor.take(problem.sums.productivities(), recoveries)
        recall(engine, predictor)
    predictor.followers = {i: own.steadied(time + predictor.origin) for i, own in predictor.followers.items()}
    # A function of order P reaches to about the lag P/β.
    bank = problem.bank
    orders = np.maximum(np.bincount(bank.poles, least.any(axis=0)) / channels, 1.0)
    is_quick = (np.array(bank.rates) / orders)[bank.poles] * problem.duration > _FEWEST_LAGS
    adjacency = (least * is_quick) @ (problem.bank.sources[:, None] == np.arange(channels))
    return Working(predictor, effective_ratio(predictor, adjacency))


def effective_ratio(predictor: Predictor, adjacency: Floats) -> float:
    """The branching ratio of the children that the predictor's recoveries let through."""
    shares = [own.mean if (own := predictor.recoveries.get(channel)) else 1.0 for channel in range(len(adjacency))]
    return spectral_radius(np.array(shares)[:, None] * adjacency)


def _expecting(problem: Problem, channel: int, reading: QuickReading) -> tuple[Floats, float]:
    """Return the masses and the baseline's share, scaled to expect just the events seen, as the optimum does."""
    row, loss, columns = reading.row, reading.loss, problem.layout.kernel
    routine = row[loss.baseline] * loss.exposure
    expected = row[columns] @ loss.integrals[columns] + routine
    scale = problem.events[channel] / expected
    return row[columns] * loss.scales[problem.bank.sources] * scale, routine / expected
