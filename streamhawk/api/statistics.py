"""The sufficient statistics, in the paper's notation."""

from dataclasses import dataclass

import numpy as np

from streamhawk.core.arrays import Floats, frozen
from streamhawk.core.fit.problem import Problem


@dataclass(frozen=True, eq=False)
class Statistics:
    """Averages over the observed time, weighted by forgetting. All but ``rate`` need ``beta`` and ``order`` fixed.

    In a network the state stacks the channels, ``rate`` has an entry for each, and ``cross`` has a row for each.
    """

    rate: float | Floats  #: Λ̂
    mean: Floats | None = None  #: χ̂, the time average of the state
    cross: Floats | None = None  #: ŝ, the covariance of the state with the events
    state: Floats | None = None  #: χ(T), with any events at T
    gram: Floats | None = None  #: R, the covariance of the state
    lyapunov_rhs: Floats | None = None  #: the Q of A R + R Aᵀ + Q = 0


def statistics_of(problem: Problem) -> Statistics:
    moments, bank, network = problem.moments, problem.bank, problem.options.channels is not None
    # Before any time has passed there is nothing to average over, and every average is given as 0.
    per_time = 1 / problem.duration if problem.duration else 0.0
    rates = moments.counts * per_time
    rate = frozen(rates) if network else float(rates[0])
    if not problem.options.fixed or moments.cross is None:
        return Statistics(rate)
    # The engine's functions have unit mass, and the paper's have unit norm.
    order, scale = np.argsort(bank.sources, kind="stable"), np.sqrt(2 / bank.rates[0])
    mean = problem.integral * per_time
    cross = (moments.at_events() * per_time - np.outer(rates, mean))[:, order] * scale
    gram = moments.square() * per_time - np.outer(mean, mean)
    half = bank.apply_generator(gram, 0.0)
    return Statistics(
        rate,
        frozen(mean[order] * scale),
        frozen(cross if network else cross[0]),
        frozen(bank.features(moments.state)[order] * scale),
        frozen(gram[order[:, None], order] * scale**2),
        frozen(-(half + half.T)[order[:, None], order] * scale**2),
    )
