"""Turn the fit of each channel into a model whose kernels are non-negative and stable by construction."""

import numpy as np

from streamhawk.core import cone
from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.expansion import Expansion
from streamhawk.core.links import Link, Loss
from streamhawk.core.parameters import Block, Parameters
from streamhawk.core.problem import Problem
from streamhawk.core.sdp import solve_block
from streamhawk.errors import SolverError

# A certificate found from the roots serves if it costs less log-likelihood than this. Otherwise the SDP finds one.
_NEAR = 0.02


def solve(problem: Problem, expansion: Expansion) -> Parameters:
    """Return the certified model."""
    channels = problem.ladder.channels
    baselines, variances, blocks, covariances = np.empty(channels), np.empty(channels), [], {}
    for target in range(channels):
        loss = problem.loss(target, *expansion.quadratic(target))
        if not (np.isfinite(loss.hessian).all() and np.isfinite(loss.linear).all()):
            raise SolverError("the statistics overflowed: use a time unit nearer to the gaps between events")
        row, links, variances[target] = problem.fit(target, loss)
        found: list[tuple[Block, Indices]] = []
        for source, link in sorted(links.items()):
            certified, used = _certify_link(problem, loss, row, link, target, source)
            if certified:
                covariance = link.choice.covariance(link.hessian, link.noise)
                found, covariances[target, source] = found + certified, covariance[used[:, None], used]
                if len(links) == 1:
                    variances[target] = covariance[-1, -1]
        baselines[target], scale = _balance(problem, loss, target, row[problem.ladder.constant], found)
        blocks += [block.scaled(scale) for block, _ in found]
    return Parameters(baselines, tuple(blocks), covariances, np.maximum(variances, 0.0))


def _certify_link(
    problem: Problem, loss: Loss, row: Floats, link: Link, target: int, source: int
) -> tuple[list[tuple[Block, Indices]], Indices]:
    """Return a link's blocks with their features, and the places of those in the link's own list."""
    dictionary, constant = problem.dictionary, problem.ladder.constant
    found, used = [], [np.empty(0, np.int64)]
    for rung, start, end in zip(dictionary.rungs, dictionary.menu.starts, dictionary.menu.starts[1:], strict=False):
        if not dictionary.forced:
            end = start + len(np.trim_zeros(row[link.features[start:end]], "b"))
        features = link.features[start:end]
        if not len(features):
            continue
        # The best baseline for given masses is linear in them, so it drops out, as in the paper.
        weight, shared = loss.hessian[constant, constant], loss.hessian[constant, features]
        gram = loss.hessian[features[:, None], features] - np.outer(shared, shared / weight)
        limits = np.array([np.full(len(features), 1 / loss.bounds[source]), np.zeros(len(features))])
        if dictionary.forced:
            cross = loss.linear[features] - shared * (loss.linear[constant] / weight)
            limits[1] = shared / max(loss.linear[constant] - loss.floor * weight, loss.floor * weight)
            certificate = solve_block(gram, cross, limits, problem.options.solver)
            row[features] = cone.masses_of(certificate)
            row[constant] = (loss.linear[constant] - shared @ row[features]) / weight
        else:
            certificate = _nearest(row[features], gram, limits, problem.options.solver)
        found.append((Block(target, source, problem.ladder.rates[rung], certificate), features))
        used.append(np.arange(start, end))
    return found, np.concatenate(used)


def _nearest(masses: Floats, gram: Floats, limits: Floats, solver: str) -> cone.Certificate:
    """Return the certified kernel nearest to ``masses``, which are non-negative on a grid."""
    if len(masses) == 1:
        return np.maximum(masses, 0.0)[:, None], np.zeros((0, 0))
    certificate = cone.factorise(masses)
    miss = cone.masses_of(certificate) - masses
    if miss @ gram @ miss / 2 < _NEAR and np.abs(miss).max() < 1e-3:
        return certificate
    return solve_block(gram, gram @ masses, limits, solver)


def _balance(
    problem: Problem, loss: Loss, target: int, baseline: float, found: list[tuple[Block, Indices]]
) -> tuple[float, float]:
    """Return the baseline, and the factor on the blocks, at which the model expects the events that were seen.

    Both losses have their exact optimum there. Under the likelihood this also undoes most of the bias of the
    expansion, which is a common factor.
    """
    count = problem.rates[target] * problem.duration
    triggered = sum(float(block.masses @ problem.integral[features]) for block, features in found)
    load = sum(block.mass / loss.bounds[block.source] for block, _ in found)
    scale = 1.0
    if problem.options.loss == "likelihood":
        scale = count / (max(baseline, loss.floor) * problem.duration + triggered)
    if load * scale > 1 - 1e-12:
        scale = (1 - 1e-12) / load
    return max((count - scale * triggered) / problem.duration, loss.floor), scale
