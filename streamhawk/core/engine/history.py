"""Give a model the history that a stream has had, so that it can predict from the present."""

import copy

from streamhawk.core.design.moving.outlook import Outlook, outlook
from streamhawk.core.engine.stream import Engine
from streamhawk.core.model.predictor import Predictor
from streamhawk.core.options import MAX_MAGNITUDE
from streamhawk.core.threads import one_thread


def recall(engine: Engine, predictor: Predictor) -> Predictor:
    """Bring a new predictor up to the last entry that the learner was fed."""
    learner = engine.learner
    if learner.sums is not None:
        moments = learner.sums.moments
        # The model's productivities have the mean 1, and those that the filters took only nearly so.
        state, lanes = moments.state.copy(), moments.bank.n_lanes
        state[:, :lanes] /= moments.amounts[moments.bank.sources[:lanes]]
        with one_thread():
            predictor.adopt(moments.bank, state, moments.now, max(learner.span, 1 / MAX_MAGNITUDE))
        predictor.lasts[:] = [own.last for own in learner.sums.ages]
        for channel, follower in predictor.followers.items():
            # The most flexible kind of baseline has followed the level, whichever kind the model took.
            regressor = learner.sums.baselines[channel][-1]
            predictor.followers[channel] = regressor.follower(follower.course, moments.now + predictor.origin)
    predictor.run(learner.pending.without_splices())
    return predictor


def catch_up(engine: Engine, predictor: Predictor) -> Predictor:
    """Run a predictor on over the events that the clock still holds."""
    predictor.run(copy.copy(engine.clock).flush())
    return predictor


def outlooks(engine: Engine, predictor: Predictor, horizon: float) -> dict[int, Outlook]:
    """Return what to expect of each baseline that moves, for a predictor that is at the present."""
    baselines = engine.learner.carried_over(engine.clock) if predictor.followers else []
    now, followers = predictor.now + predictor.origin, predictor.followers.items()
    return {channel: outlook(own, baselines[channel][-1].counts, now, horizon) for channel, own in followers}
