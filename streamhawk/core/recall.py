"""Give a model the history that a stream has had, so that it can predict from the present."""

import copy

import numpy as np

from streamhawk.core.arrays import ENTER, LEAVE
from streamhawk.core.engine import Engine
from streamhawk.core.predictor import Predictor
from streamhawk.core.threads import one_thread


def recall(engine: Engine, predictor: Predictor) -> Predictor:
    """Bring a new predictor up to the last entry that the learner was fed."""
    learner = engine.learner
    if learner.learned is not None:
        sums = learner.learned.sums
        with one_thread():
            predictor.adopt(sums.ladder, sums.state, sums.now, max(learner.span, 1e-100))
    times, codes = learner.pending
    own = (np.cumsum(codes == ENTER) == np.cumsum(codes == LEAVE)) & (codes != LEAVE)
    predictor.run(times[own], codes[own])
    return predictor


def catch_up(engine: Engine, predictor: Predictor) -> Predictor:
    """Run a predictor on over the events that the clock still holds."""
    predictor.run(*copy.copy(engine.clock).flush(engine.options, engine.noise))
    return predictor
