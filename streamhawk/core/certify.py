"""Turn the fit of each channel into a model whose kernels are non-negative and stable by construction."""

import numpy as np

from streamhawk.core import cone, quadratic
from streamhawk.core.arrays import Floats
from streamhawk.core.expansion import Expansion
from streamhawk.core.links import Link, Loss
from streamhawk.core.parameters import Block, Parameters
from streamhawk.core.problem import Problem
from streamhawk.core.sdp import solve_block
from streamhawk.core.selection import PRIOR
from streamhawk.core.thinning import thin
from streamhawk.errors import SolverError

# A certificate found from the roots serves if it costs less log-likelihood than this. Otherwise the SDP finds one.
_NEAR = 0.1


def solve(problem: Problem, expansion: Expansion) -> Parameters:
    """Return the certified model."""
    channels = problem.ladder.channels
    baselines, variances, blocks, covariances = np.empty(channels), np.empty(channels), [], {}
    for target in range(channels):
        loss = problem.loss(target, *expansion.quadratic(target))
        if not (np.isfinite(loss.hessian).all() and np.isfinite(loss.linear).all()):
            raise SolverError("the statistics overflowed: use a time unit nearer to the gaps between events")
        if problem.dictionary.forced:
            found, baseline, covariance = _solve_whole(problem, loss)
            covariances[0, 0], variances[0] = covariance[:-1, :-1], covariance[-1, -1]
        else:
            row, links, variances[target] = problem.fit(target, loss)
            found, baseline = [], float(row[problem.ladder.constant])
            for source, link in sorted(links.items()):
                if (mass := row[link.features[:-1]].sum()) > 0:
                    certified, covariance = _certify_link(problem, loss, link, mass / link.masses.sum(), target, source)
                    found, covariances[target, source] = found + certified, covariance[:-1, :-1]
                    variances[target] = max(variances[target], covariance[-1, -1])
        baselines[target], scale = _balance(problem, loss, target, baseline, found)
        blocks += [block.scaled(scale) for block, _ in found]
    return Parameters(baselines, tuple(blocks), covariances, np.maximum(variances, 0.0))


def _solve_whole(problem: Problem, loss: Loss) -> tuple[list[tuple[Block, float]], float, Floats]:
    """Solve the paper's problem. Returns its block with the events that it triggers, the baseline and covariance."""
    size = problem.ladder.constant + 1
    hessian, linear = loss.hessian[:size, :size], loss.linear[:size]
    weight, shared = hessian[-1, -1], hessian[-1, :-1]
    room = max(linear[-1] - loss.floor * weight, loss.floor * weight)
    limits = np.array([np.full(size - 1, 1 / loss.bounds[0]), shared / room])
    cross = linear[:-1] - shared * (linear[-1] / weight)
    certificate = solve_block(quadratic.without_baseline(hessian), cross, limits, problem.options.solver)
    block = Block(0, 0, problem.ladder.rates[0], certificate)
    covariance = quadratic.inverse(hessian + np.diag(np.append(np.full(size - 1, PRIOR), 0.0)))
    if loss.noise is not None:
        covariance = covariance @ loss.noise[:size, :size] @ covariance
    triggered = float(block.masses @ problem.integral[: size - 1])
    return [(block, triggered)], float(linear[-1] - shared @ block.masses) / weight, covariance


def _certify_link(
    problem: Problem, loss: Loss, link: Link, scale: float, target: int, source: int
) -> tuple[list[tuple[Block, float]], Floats]:
    """Return a link's blocks with the events that each triggers, and the covariance of their masses and baseline."""
    menu, thinned = link.loss.menu, thin(link.choice, link.loss, link.noise, loss.bounds[source])
    owners, found = menu.owners[thinned.columns[:-1]], []
    for place in np.unique(owners):
        columns, masses = thinned.columns[:-1][owners == place], scale * thinned.values[:-1][owners == place]
        certificate = np.maximum(masses, 0.0)[:, None], np.zeros((0, 0))
        if len(masses) > 1:
            gram = quadratic.without_baseline(link.loss.gram(np.append(columns, menu.constant)))
            certificate = _nearest(masses, gram, loss.bounds[source], problem.options.solver)
        block = Block(target, source, problem.options.beta or float(menu.rates[place]), certificate)
        found.append((block, float(block.masses @ menu.columns[columns] @ problem.integral[link.features])))
    return found, thinned.covariance


def _nearest(masses: Floats, gram: Floats, bound: float, solver: str) -> cone.Certificate:
    """Return the certified kernel nearest to ``masses``, which are non-negative on a grid."""
    certificate = cone.factorise(masses)
    miss = cone.masses_of(certificate) - masses
    if miss @ gram @ miss / 2 < _NEAR and np.abs(miss).max() < 1e-3:
        return certificate
    return solve_block(gram, gram @ masses, np.outer([1 / bound, 0.0], np.ones(len(masses))), solver)


def _balance(
    problem: Problem, loss: Loss, target: int, baseline: float, found: list[tuple[Block, float]]
) -> tuple[float, float]:
    """Return the baseline, and the factor on the blocks, at which the model expects the events that were seen.

    Both losses have their exact optimum there. Under the likelihood this also undoes most of the bias of the
    expansion, which is a common factor.
    """
    count = problem.rates[target] * problem.duration
    triggered = sum(events for _, events in found)
    load = sum(block.mass / loss.bounds[block.source] for block, _ in found)
    scale = 1.0
    if problem.options.loss == "likelihood":
        scale = count / (max(baseline, loss.floor) * problem.duration + triggered)
    if load * scale > 1 - 1e-12:
        scale = (1 - 1e-12) / load
    return max((count - scale * triggered) / problem.duration, loss.floor), scale
