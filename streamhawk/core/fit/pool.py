"""What all the channels of a network have in common.

The *pool* is one more source, whose events are those of every channel. A link from it says that any event makes the
target more likely. Then either every channel excites every other, or all follow a hidden *drive*, of which
the recent events are a measure. Counts cannot tell these apart, so the prior decides. What is shared and slow is a
drive, as in GLMCC (Kobayashi and others, *Reconstructing neuronal circuitry from parallel spike trains*, 2019). So is
whatever is shared by channels that must recover: they sum an input up to a threshold, as neurons and pixels do.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from streamhawk.core import qp
from streamhawk.core.arrays import Floats
from streamhawk.core.design.laguerre import laguerre
from streamhawk.core.fit.links import Link
from streamhawk.core.fit.problem import Loss, Problem

#: With fewer channels, a link between every two of them is nothing unusual, and there is no pool.
FEWEST_CHANNELS = 6
#: The pool counts only if it excites this share of the channels.
REACH = 0.25
# A pool is slow if its swings span this many events of the network, or its lag is this many times that of the links.
_SLOW_EVENTS, _SEPARATION = 20.0, 16.0


def pooled(loss: Loss) -> Loss:
    """Return the loss with the pool as its last source."""
    if not (active := loss.bounds > 0).any():
        return loss
    features = loss.features[active]
    across = loss.hessian[features].sum(axis=0)
    return replace(
        loss,
        hessian=np.block([[loss.hessian, across.T], [across, across[:, features].sum(axis=1)]]),
        linear=np.append(loss.linear, loss.linear[features].sum(axis=0)),
        integrals=np.append(loss.integrals, loss.integrals[features].sum(axis=0)),
        bounds=np.append(loss.bounds, 1 / (1 / loss.bounds[active]).sum()),
    )


@dataclass(frozen=True)
class Drive:
    """How the events of each source foretell those of a target through a drive, for each unit of the target's rate."""

    kernel: Floats  # over one source's features
    spread: Floats  # its mass for each unit of the log of the lag, at each pole's time scale
    gains: Floats  # how closely each source follows the drive

    @classmethod
    def of(cls, problem: Problem, pools: dict[int, Link], losses: Iterable[Loss]) -> "Drive":
        """Average the links from the pool, by target, and fit the sources' gains to the ``losses`` of every target."""
        rates, channels = problem.rates[list(pools)].sum(), problem.bank.channels
        kernel = np.sum([link.masses for link in pools.values()], axis=0) / rates
        spread = np.sum([_masses(link, 1 / np.array(problem.bank.rates)) for link in pools.values()], axis=0) / rates
        gram, linear = np.eye(channels), np.ones(channels)
        for target, loss in enumerate(losses):
            # The gains of the others. That of the target itself, and the baseline, are free.
            parts = np.zeros((channels + 1, len(loss.linear)))
            parts[np.arange(channels)[:, None], loss.features] = kernel * problem.rates[target]
            parts[-1, loss.baseline] = 1.0
            own, pulls, free = parts @ loss.hessian @ parts.T, parts @ loss.linear, [target, channels]
            shifts = own[:-1, free] @ qp.inverse(own[np.ix_(free, free)])
            gram, linear = gram + own[:-1, :-1] - shifts @ own[free, :-1], linear + pulls[:-1] - shifts @ pulls[free]
        return cls(kernel, spread, qp.non_negative(gram, linear))

    def removed(self, loss: Loss, rate: float) -> tuple[Loss, float]:
        """Integrate the drive out of the loss of a target with this rate. Returns what that adds to a score, too.

        Each channel follows the drive in its own way and with its own delay. So each source's kernel is a random
        effect, which departs from the drive's by about as much as that has at each lag. Links stand out from this.
        """
        parts, bank = np.zeros((2, len(loss.linear))), loss.support.bank
        parts[0, loss.features], parts[1, loss.baseline] = np.outer(self.gains, self.kernel) * rate, 1.0
        own = qp.non_negative(parts @ loss.hessian @ parts.T, parts @ loss.linear)[0]
        # A column for each source's effect at each pole, and then one for what the sources' effects have in common.
        effects = np.column_stack([np.diag(np.maximum(self.gains, self.gains.mean())), self.gains])
        effects = np.kron(np.diag(self.spread * rate * max(own, 1.0)), effects)
        lanes, centre = slice(bank.n_lanes), own * parts[0]
        linear, pulled = loss.linear - loss.hessian @ centre, effects.T @ loss.hessian[lanes]
        factor = qp.cholesky(pulled[:, lanes] @ effects + np.eye(len(pulled)))
        along, offset = qp.forward(factor, pulled), qp.forward(factor, linear[lanes] @ effects)
        added = loss.value(centre) - offset @ offset / 2 + np.log(factor.diagonal()).sum()
        return replace(loss, hessian=loss.hessian - along.T @ along, linear=linear - offset @ along), float(added)


def _masses(link: Link, lags: Floats) -> Floats:
    """A link's mass for each unit of the log of the lag."""
    dictionary = link.loss.dictionary
    scaled = lags[:, None] * dictionary.rates
    functions = laguerre(scaled, int(dictionary.orders.max())) * scaled[..., None]
    return np.maximum(functions[:, dictionary.owners, dictionary.levels] @ link.choice.values[:-1], 0.0)


def _typical_lag(link: Link) -> float:
    """The geometric mean of a link's lags."""
    rates = link.loss.dictionary.rates
    lags = np.geomspace(0.01 / rates[-1], 30 / rates[0], 100)
    return float(np.exp(np.average(np.log(lags), weights=_masses(link, lags))))


def is_drive(problem: Problem, pools: dict[int, Link], links: list[Link]) -> bool:
    """Judge the links from the pool, by target, given the ``links`` between channels that stand out from them."""
    lag, rate = float(np.median([_typical_lag(link) for link in pools.values()])), problem.rates.sum()
    share = sum(link.masses.sum() for link in pools.values()) * rate / problem.rates[list(pools)].sum()
    return problem.options.baseline == "auto" and bool(
        lag * rate > _SLOW_EVENTS * (1 - share)
        or (len(links) > 1 and lag > _SEPARATION * np.median([_typical_lag(link) for link in links]))
        or sum(ages.factors is not None for ages in problem.sums.ages) > 1
    )
