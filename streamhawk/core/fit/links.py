"""Fit one channel: decide which channels excite it, and choose a kernel for each of those links.

Each link is selected alone, while the scales of the other links' parts are left free. A single stream is the case of
one source.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from streamhawk.core import qp
from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.fit import prior
from streamhawk.core.fit.problem import Loss
from streamhawk.core.fit.selection import Choice, KernelLoss, select

# The rates of one part of a link lie within a factor of e to this power.
_BAND = 2.0
# No kernel has an Occam's factor much under this, so a source is searched only if it promises that much more.
_LEAST_OCCAM = 2.0


@dataclass(frozen=True)
class Link:
    choice: Choice
    columns: Indices  # this source's features, then the baseline
    loss: KernelLoss  # with the other links profiled out
    gradient_covariance: Floats | None

    @property
    def features(self) -> Indices:
        return self.columns[:-1]

    @cached_property
    def masses(self) -> Floats:
        """The kernel, over the source's features."""
        return (self.choice.values @ self.loss.dictionary.columns[: len(self.choice.values)])[:-1]

    @cached_property
    def parts(self) -> Floats:
        """The kernel as a sum of parts, each from a band of rates, one in a row."""
        dictionary, values = self.loss.dictionary, self.choice.values[:-1]
        used = np.flatnonzero(values)
        logs = np.log(dictionary.rates[dictionary.owners[used]] / dictionary.rates[0])
        bands = np.unique(np.floor(logs / _BAND + 1e-6), return_inverse=True)[1]
        shares = np.zeros((bands.max() + 1, len(used)))
        shares[bands, np.arange(len(used))] = values[used]
        return shares @ dictionary.columns[used, :-1]


@dataclass(frozen=True)
class Reading:
    """One channel's fit beside one kind of baseline."""

    loss: Loss
    links: dict[int, Link]  # by source
    row: Floats  # the masses and the baseline's weight
    variance: float  # of that weight

    @cached_property
    def score(self) -> float:
        penalty = self.loss.support.link_penalty
        return self.loss.value(self.row) + sum(link.choice.complexity + penalty for link in self.links.values())


class _Profile:
    """The parts of some links, and perhaps the baseline, as directions whose lengths are free.

    A part that is best left at zero is no such direction. If no event falls in it, its length would run to −∞.
    """

    def __init__(self, loss: Loss, links: list[Link], with_baseline: bool = False) -> None:
        columns = np.concatenate([*(link.features for link in links), [loss.baseline]])
        parts = block_diag(*(link.parts for link in links), 1.0)
        used = parts.any(axis=0)
        self.loss, self.columns, parts = loss, columns[used], parts[:, used]
        gram = parts @ loss.hessian[self.columns[:, None], self.columns] @ parts.T
        ridge = prior.RIDGE * parts[:, :-1].sum(axis=1) ** 2 + qp.ROUNDING * gram.diagonal()
        gram[np.diag_indices_from(gram)] += ridge
        free = np.append(qp.non_negative(gram, parts @ loss.linear[self.columns])[:-1] > 0, with_baseline)
        self.directions = parts[free].T
        if free.any():
            self.directions = qp.forward(qp.cholesky(gram[np.ix_(free, free)]), parts[free]).T

    def overlap(self, columns: Indices) -> tuple[Floats, Floats]:
        """Return each column's coordinates along the directions, and its linear term once they are profiled out."""
        along = self.loss.hessian[columns[:, None], self.columns] @ self.directions
        return along, self.loss.linear[columns] - along @ (self.loss.linear[self.columns] @ self.directions)


def _fit_link(loss: Loss, source: int, links: dict[int, Link]) -> Link:
    columns = np.append(loss.features[source], loss.baseline)
    others = _Profile(loss, [link for other, link in links.items() if other != source])
    along, linear = others.overlap(columns)
    hessian = loss.hessian[columns[:, None], columns] - along @ along.T
    own, covariance = KernelLoss(hessian, linear, loss.support.dictionary, loss.bounds[source], loss.floor), None
    if loss.gradient_covariance is not None:
        both = np.append(columns, others.columns)
        residual = np.hstack([np.eye(len(columns)), -along @ others.directions.T])
        covariance = residual @ loss.gradient_covariance[both[:, None], both] @ residual.T
    return Link(select(own), columns, own, covariance)


def _score_statistics(loss: Loss, links: dict[int, Link]) -> Floats:
    """For each source, the most standard errors by which one feature would improve on the present links."""
    features = loss.features[:, loss.support.is_usable].ravel()
    along, slope = _Profile(loss, list(links.values()), with_baseline=True).overlap(features)
    variance = np.maximum(loss.hessian.diagonal()[features] - np.einsum("ij,ij->i", along, along), 0) + prior.RIDGE
    scores = (slope / np.sqrt(variance)).reshape(len(loss.bounds), -1)
    # A higher level can help with either sign, and there are many more of them.
    scores = np.where(loss.support.usable < loss.support.bank.n_lanes, scores, np.abs(scores) - 1)
    return np.where(loss.bounds > 0, scores.max(axis=1), 0.0)


def choose_links(loss: Loss) -> dict[int, Link]:
    """Return the links worth having, by source. The order of the search follows the evidence, never the labels."""
    links: dict[int, Link] = {}
    if not (len(loss.support.poles) and len(loss.support.dictionary.rates)):
        return links
    penalty, visited = loss.support.link_penalty, list[int]()

    def visit(source: int) -> None:
        links[source] = _fit_link(loss, source, links)
        if links[source].choice.evidence < penalty:
            del links[source]

    while len(visited) < len(loss.bounds):
        scores = _score_statistics(loss, links)
        scores[visited] = 0
        if scores.max() < math.sqrt(2 * _LEAST_OCCAM + penalty):
            break
        visited.append(int(scores.argmax()))
        visit(visited[-1])
    # A link chosen early may have stood in for later ones.
    if len(links) > 1:
        for source in list(links):
            visit(source)
    return links


def join_links(loss: Loss, links: dict[int, Link]) -> Reading:
    """Scale the links and the baseline jointly, within the stability bound."""
    directions = np.zeros((len(links) + 1, len(loss.linear)))
    directions[-1, loss.baseline] = 1.0
    rows, limits = np.eye(len(links) + 2, len(links) + 1), np.zeros(len(links) + 2)
    limits[-2:] = loss.floor, -1.0
    for index, (source, link) in enumerate(links.items()):
        directions[index, link.features] = link.masses
        rows[-1, index] = -link.masses.sum() / loss.bounds[source]
    hessian = directions @ loss.hessian @ directions.T + np.diag(np.append(np.full(len(links), qp.ROUNDING), 0))
    scales, binding = qp.minimise(hessian, directions @ loss.linear, qp.Constraints(rows, limits))
    scales[:-1][binding[:-2] > 0] = 0.0
    reach = qp.inverse(hessian)[-1]
    spread = hessian if loss.gradient_covariance is None else directions @ loss.gradient_covariance @ directions.T
    return Reading(loss, links, np.maximum(scales, limits[:-1]) @ directions, float(reach @ spread @ reach))
