"""Choose among the readings of the data, and assemble the model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamhawk.core.design.baseline import Baseline
from streamhawk.core.design.moving.course import Course
from streamhawk.core.design.recovery.curve import Recovery
from streamhawk.core.fit import pool, prior
from streamhawk.core.fit.certified import Certified, balanced, certify, rescaled, solve_given, widened
from streamhawk.core.fit.links import choose_links, join_links
from streamhawk.core.fit.pilot import APART, plausible_readings
from streamhawk.core.fit.problem import Loss, Problem
from streamhawk.core.model.parameters import Parameters
from streamhawk.errors import SolverError


class _Reading(NamedTuple):
    """A certified fit of one channel, with its baseline."""

    fit: Certified
    kind: int  # of the baseline
    mean: float  # of the baseline
    variance: float  # of that
    course: Course | None
    recovery: Recovery | None


_Network = list[list[_Reading]]  # each channel's best reading, and then any other that is left open


def estimate(problem: Problem) -> Parameters:
    """Return the certified model.

    Where the evidence leaves open whether a baseline moves, and that matters, the other reading goes with it.
    """
    channels = problem.bank.channels
    has_pool = channels >= pool.FEWEST_CHANNELS and problem.options.loss == "likelihood"
    network = [_readings(problem, target, has_pool) for target in range(channels)]
    if any(channels in reading.fit.links for own in network for reading in own):
        network = _judge_pool(problem, network)
    is_open = any(len(own) > 1 for own in network)
    best = _assemble([own[0] for own in network], _assemble([own[-1] for own in network]) if is_open else None)
    return replace(best, productivities=problem.sums.productivities())


def _assemble(readings: list[_Reading], alternative: Parameters | None = None) -> Parameters:
    return Parameters(
        np.array([reading.mean for reading in readings]),
        tuple(component for reading in readings for component in reading.fit.components),
        {link: matrix for reading in readings for link, matrix in reading.fit.covariances.items()},
        np.array([reading.variance for reading in readings]),
        {channel: reading.course for channel, reading in enumerate(readings) if reading.course},
        alternative,
        recoveries={channel: reading.recovery for channel, reading in enumerate(readings) if reading.recovery},
    )


def _readings(problem: Problem, target: int, has_pool: bool) -> list[_Reading]:
    """Return a channel's best reading, and then any other that differs from it, yet that the evidence leaves open."""
    candidates, found = problem.readings(target), []
    if not all(np.isfinite(part).all() for part in (candidates[0][1].hessian, candidates[0][1].linear)):
        raise SolverError("the statistics overflowed: use a time unit nearer to the gaps between events")
    if len(candidates) > 1:
        candidates = [(own.baseline, own.loss) for own in plausible_readings(problem, target, candidates)]
    for baseline, loss in candidates:
        if problem.is_given:
            fit = solve_given(problem, loss)
        else:
            searched = pool.pooled(loss) if has_pool else loss
            fit = certify(problem, join_links(searched, choose_links(searched)), target)
        found.append(_reading(problem, target, fit._replace(score=fit.score + baseline.penalty), baseline, loss))
    best, *others = sorted(found, key=lambda reading: reading.fit.score)
    apart = APART * problem.events[target]
    others = [other for other in others if abs(other.fit.triggered - best.fit.triggered) > apart]
    return [best, *(other for other in others if other.fit.score < best.fit.score + prior.WINDOW)]


def _reading(problem: Problem, target: int, fit: Certified, baseline: Baseline, loss: Loss) -> _Reading:
    count = problem.events[target]
    fit = rescaled(widened(balanced(problem, loss, target, fit), baseline.errors, count / loss.exposure), loss.scales)
    unit, course, recovery = problem.baseline(target, baseline, fit.weight, fit.weight * loss.exposure / count)
    kind = problem.layout.kinds.index(type(baseline))
    return _Reading(fit, kind, fit.weight * unit, max(fit.variance, 0.0) * unit**2, course, recovery)


def _judge_pool(problem: Problem, excited: _Network) -> _Network:
    """Decide what the links from the pool are: links from single channels, a drive, or excitation by all alike."""
    channels = problem.bank.channels
    pools = {target: own[0].fit.links[channels] for target, own in enumerate(excited) if channels in own[0].fit.links}
    single = [
        _readings(problem, target, False) if any(channels in reading.fit.links for reading in own) else own
        for target, own in enumerate(excited)
    ]
    if len(pools) < pool.REACH * channels:
        return single
    drive = pool.Drive.of(problem, pools, (problem.readings(i)[own[0].kind][1] for i, own in enumerate(excited)))
    driven = [[_driven(problem, target, drive, own[0].kind), own[0]] for target, own in enumerate(excited)]

    def score(network: _Network) -> float:
        return sum(own[0].fit.score for own in network)

    # The drive's kernel came from the pools, and costs what they did.
    driven_score = score(driven) + sum(link.choice.complexity for link in pools.values())
    if min(score(excited), driven_score) > score(single) - prior.WINDOW * len(pools):
        return single
    links = [link for target, own in enumerate(driven) for source, link in own[0].fit.links.items() if source != target]
    if pool.is_drive(problem, pools, links):
        return driven
    return excited if score(excited) < driven_score else single


def _driven(problem: Problem, target: int, drive: pool.Drive, kind: int) -> _Reading:
    """Choose the links that stand out from a drive. The baseline takes the rest, as whichever kind follows it best."""
    baseline, loss = (readings := problem.readings(target))[kind]
    loss, added = drive.removed(loss, problem.rates[target])
    fit = certify(problem, found := join_links(loss, choose_links(loss)), target)
    added += loss.support.link_penalty + baseline.penalty
    left, kernel = problem.events[target] - fit.triggered, found.row[problem.layout.kernel]

    def score(baseline: Baseline, loss: Loss) -> float:
        row = problem.layout.row(kernel, 0.0)
        row[loss.baseline] = left / loss.exposure
        return loss.value(row) + baseline.penalty

    baseline, loss = min(readings, key=lambda reading: score(*reading))
    return _reading(problem, target, fit._replace(weight=left / loss.exposure, score=fit.score + added), baseline, loss)
