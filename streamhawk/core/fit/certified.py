"""Turn one channel's fit into kernels that are non-negative and stable by construction."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from streamhawk.core import qp
from streamhawk.core.arrays import TINY, Floats
from streamhawk.core.certify import cone, sdp
from streamhawk.core.design.baseline import Errors
from streamhawk.core.fit import prior
from streamhawk.core.fit.links import Link, Reading
from streamhawk.core.fit.problem import Loss, Problem
from streamhawk.core.fit.reduction import reduce
from streamhawk.core.model.parameters import Component

# A certificate found from the roots serves if it costs less log-likelihood than this, and moves no mass by more than
# that. Otherwise the SDP finds one.
_NEAR_LOSS, _NEAR_MASS = 0.1, 1e-3
# Keeps rounding from carrying a kernel that is at the stability bound past it.
_INSIDE = 1 - 1e-12
# A part that was missed acts over this many mean gaps, or up to the lag beyond which this share of the kernel lies,
# if that is longer. It adds this many times the variance that the kernel's shape has without it.
_MISSED_GAPS, _BEYOND, _MISSED_SHAPE = 2.0, 0.03, 1.0


class Certified(NamedTuple):
    """One channel's fit beside one kind of baseline."""

    components: list[Component]
    triggered: float  # the events that they account for
    covariances: dict[tuple[int, int], Floats]  # of the masses of each link
    weight: float  # of the baseline's column
    variance: float  # of that weight
    score: float
    links: dict[int, Link]  # by source, as they were chosen


def rescaled(fit: Certified, scales: Floats) -> Certified:
    return fit._replace(
        components=[component.scaled(scales[component.source]) for component in fit.components],
        covariances={link: matrix * scales[link[1]] ** 2 for link, matrix in fit.covariances.items()},
    )


def widened(fit: Certified, errors: Errors, whole: float) -> Certified:
    """Add the errors of a baseline's column to the covariances. The weight ``whole`` would explain every event."""
    covariances, added = {}, 0.0
    for link, covariance in fit.covariances.items():
        shift = covariance.sum(axis=1)  # of the masses, if the slope is off by 1
        shift *= math.hypot(errors.slope, errors.mass / max(shift.sum(), TINY))
        covariances[link], added = covariance + np.outer(shift, shift), max(added, shift.sum() ** 2)
    return fit._replace(covariances=covariances, variance=fit.variance + added * whole**2)


def solve_given(problem: Problem, loss: Loss) -> Certified:
    """Solve the paper's problem: one component of a given rate and order."""
    order = problem.bank.size
    columns = np.append(np.arange(order), loss.baseline)
    hessian, linear = loss.hessian[columns[:, None], columns], loss.linear[columns]
    # For given masses the best weight of the baseline is linear in them, so its floor is a linear limit too.
    precision, shared = hessian[-1, -1], hessian[-1, :-1]
    room = max(linear[-1] - loss.floor * precision, loss.floor * precision)
    limits = np.array([np.full(order, 1 / loss.bounds[0]), shared / room])
    cross = linear[:-1] - shared * (linear[-1] / precision)
    certificate = sdp.solve(qp.profile_last(hessian), cross, limits, problem.options.solver)
    component = Component(0, 0, problem.bank.rates[0], certificate)
    covariance = qp.inverse(hessian + np.diag(np.append(np.full(order, prior.RIDGE), 0.0)))
    if loss.gradient_covariance is not None:
        covariance = covariance @ loss.gradient_covariance[columns[:, None], columns] @ covariance
    values = np.append(component.masses, (linear[-1] - shared @ component.masses) / precision)
    triggered, score = float(component.masses @ loss.integrals[:order]), float(values @ (hessian @ values / 2 - linear))
    return Certified([component], triggered, {(0, 0): covariance[:-1, :-1]}, values[-1], covariance[-1, -1], score, {})


def certify(problem: Problem, reading: Reading, target: int) -> Certified:
    """Reduce and certify each link. One from the pool becomes a link from every channel."""
    loss, components, triggered, variance = reading.loss, list[Component](), 0.0, reading.variance
    covariances, active = dict[tuple[int, int], Floats](), np.flatnonzero(loss.bounds[: problem.bank.channels])
    for source, link in sorted(reading.links.items()):
        if (mass := reading.row[link.features].sum()) > 0:
            own, events, covariance = _certify_link(problem, loss, link, mass / link.masses.sum(), (target, source))
            sources = active if source == problem.bank.channels else np.array([source])
            if not problem.options.fixed:
                covariance = _with_misses(problem, reading, own, covariance, float(problem.counts[sources].sum()))
            triggered, variance = triggered + events, max(variance, covariance[-1, -1])
            for one in sources.tolist():
                # A source's own link is known only from its own events, which are a part of the pool's.
                spread = covariance[:-1, :-1] * problem.rates[sources].sum() / problem.rates[one]
                components += [replace(component, source=one) for component in own]
                covariances[target, one] = block_diag(covariances.get((target, one), np.empty((0, 0))), spread)
    if not components:
        # That of a Poisson count, which holds with no events too.
        variance = problem.events[target] / problem.information / loss.exposure**2
    weight = float(reading.row[loss.baseline])
    return Certified(components, triggered, covariances, weight, variance, reading.score, reading.links)


def _with_misses(
    problem: Problem, reading: Reading, own: list[Component], covariance: Floats, parents: float
) -> Floats:
    """Allow for what a search misses, in the covariance of a link's masses and the baseline.

    That covariance knows only the parts that were found. A part too faint to be found bends the kernel's shape, and it
    may lie beyond the kernel's reach, with a mass as large as the counting error there.
    """
    massive = np.arange(len(covariance)) < len(covariance) - 1
    along = covariance @ massive
    shape = covariance - np.outer(along, along / max(float(along @ massive), TINY))
    least = _BEYOND * sum(part.mass for part in own) + TINY
    reach = max(math.log1p(part.mass / least) * len(part.masses) ** 0.5 / part.beta for part in own)
    loss, window = reading.loss, max(reach, _MISSED_GAPS / problem.rates.sum())
    routine, count = reading.row[loss.baseline] * loss.exposure, problem.counts[own[0].target]
    error = routine / count * math.sqrt(window * count / (problem.duration * problem.information * parents))
    # The slowest component takes that mass, and the baseline gives up its events.
    shift = np.zeros(len(covariance))
    shift[: len(own[0].masses)], shift[-1] = own[0].masses / max(own[0].mass, TINY), -parents / loss.exposure
    return covariance + _MISSED_SHAPE * shape * np.outer(massive, massive) + error**2 * np.outer(shift, shift)


def _certify_link(
    problem: Problem, loss: Loss, link: Link, scale: float, ends: tuple[int, int]
) -> tuple[list[Component], float, Floats]:
    """Return a link's components, the events that they trigger, and the covariance of their masses and the baseline."""
    dictionary, reduced = link.loss.dictionary, reduce(link.choice, link.loss, link.gradient_covariance)
    owners, components, triggered = dictionary.owners[reduced.columns[:-1]], [], 0.0
    for place in np.unique(owners):
        columns, masses = reduced.columns[:-1][owners == place], scale * reduced.values[:-1][owners == place]
        certificate = np.maximum(masses, 0.0)[:, None], np.zeros((0, 0))
        if len(masses) > 1:
            gram = qp.profile_last(link.loss.gram(np.append(columns, dictionary.baseline)))
            certificate = _nearest(masses, gram, link.loss.bound, problem.options.solver)
        components.append(Component(*ends, problem.options.beta or float(dictionary.rates[place]), certificate))
        triggered += float(components[-1].masses @ dictionary.columns[columns, :-1] @ loss.integrals[link.features])
    return components, triggered, reduced.covariance


def _nearest(masses: Floats, gram: Floats, bound: float, solver: str) -> cone.Certificate:
    """Return the certified kernel nearest to ``masses``, which are non-negative on a grid."""
    certificate = cone.factorise(masses)
    miss = cone.masses_of(certificate) - masses
    if miss @ gram @ miss / 2 < _NEAR_LOSS and np.abs(miss).max() < _NEAR_MASS:
        return certificate
    return sdp.solve(gram, gram @ masses, np.full((1, len(masses)), 1 / bound), solver)


def balanced(problem: Problem, loss: Loss, target: int, fit: Certified) -> Certified:
    """Scale a fit so that it expects the events that were seen, as the exact optimum of either loss does.

    Under the likelihood this undoes most of the bias of the surrogate, which is a common factor.
    """
    count, scale = problem.events[target], 1.0
    if problem.options.loss == "likelihood":
        scale = count / (max(fit.weight, loss.floor) * loss.exposure + fit.triggered)
    load = sum(component.mass / loss.bounds[component.source] for component in fit.components)
    if load * scale > _INSIDE:
        scale = _INSIDE / load
    weight = max((count - scale * fit.triggered) / loss.exposure, loss.floor)
    components = [component.scaled(scale) for component in fit.components]
    return fit._replace(components=components, triggered=scale * fit.triggered, weight=weight)
