"""Give a model the history that a stream has had, so that it can predict from the present."""

import copy

import numpy as np

from streamhawk.core.arrays import ENTER, LEAVE
from streamhawk.core.engine import Engine
from streamhawk.core.predictor import Predictor
from streamhawk.core.problem import Problem
from streamhawk.core.threads import one_thread


def recall(engine: Engine, predictor: Predictor) -> Predictor:
    """Bring a new predictor up to the last entry that the learner was fed."""
    learner = engine.learner
    if learner.learned is not None:
        sums = learner.learned.sums
        predictor.adopt(sums.ladder, sums.state, sums.now, max(learner.span, 1e-100))
    times, codes = learner.pending
    own = (np.cumsum(codes == ENTER) == np.cumsum(codes == LEAVE)) & (codes != LEAVE)
    predictor.run(times[own], codes[own])
    return predictor


def catch_up(engine: Engine, predictor: Predictor) -> Predictor:
    """Run a predictor on over the events that the clock still holds."""
    predictor.run(*copy.copy(engine.clock).flush(engine.options, engine.noise))
    return predictor


def working_model(engine: Engine, time: float) -> Predictor:
    """Return the best model to be had cheaply at ``time``, with its history. It has no certificate."""
    learner, options, tick = engine.learner, engine.options, engine.clock.tick
    learned = learner.learned
    if learned is None or not learned.guides.any():
        twin = learner.copy()
        learned = twin.finish(time, options, tick)
        if not learned.guides.any():
            problem = Problem(options, learned.sums, twin.pace, tick)
            with one_thread():
                for channel, row in enumerate(learned.guides):
                    row[:] = problem.fit(channel, problem.loss(channel, *learned.expansion.quadratic(channel)))[0]
    return recall(engine, Predictor.of_rows(learned.sums.ladder, learned.guides))
