"""Give a model the history that a stream has had, so that it can predict from the present."""

import copy

from streamhawk.core.engine.stream import Engine
from streamhawk.core.model.predictor import Predictor
from streamhawk.core.options import MAX_MAGNITUDE
from streamhawk.core.threads import one_thread


def recall(engine: Engine, predictor: Predictor) -> Predictor:
    """Bring a new predictor up to the last entry that the learner was fed."""
    learner = engine.learner
    if learner.sums is not None:
        moments = learner.sums.moments
        with one_thread():
            predictor.adopt(moments.bank, moments.state, moments.now, max(learner.span, 1 / MAX_MAGNITUDE))
    predictor.run(learner.pending.without_splices())
    return predictor


def catch_up(engine: Engine, predictor: Predictor) -> Predictor:
    """Run a predictor on over the events that the clock still holds."""
    predictor.run(copy.copy(engine.clock).flush())
    return predictor
