"""Fit one channel: decide which channels excite it, and choose a kernel for each of those links.

Each link is selected alone, while the scales of the other links' components are left free. A single stream is
the case of one source.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from streamhawk.core import quadratic
from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.basis import erlang_masses
from streamhawk.core.ladder import Ladder
from streamhawk.core.menu import Menu
from streamhawk.core.selection import PRIOR, Choice, Restricted, select

# The log of the evidence that a link needs. The more links there could be, the more of them pass by chance, so
# this grows with the log of the number of other channels.
_THRESHOLD, _GROWTH = 1.0, 1.2


@dataclass(frozen=True)
class Dictionary:
    """The rungs that the data can support so far."""

    ladder: Ladder
    orders: Indices  # of each rung; 0 leaves it out
    menu: Menu
    # Whether the user fixed the structure of a single stream, so that there is nothing to decide.
    forced: bool

    @cached_property
    def rungs(self) -> Indices:
        return np.flatnonzero(self.orders)

    @cached_property
    def features(self) -> Indices:
        """All the features of source 0, rung by rung."""
        return np.concatenate(self.ladder.blocks)

    @cached_property
    def densities(self) -> tuple[Floats, Indices]:
        """The supported Erlang densities as rows over ``features``, and the highest power of the lag in each."""
        ladder, starts = self.ladder, np.cumsum([0, *self.ladder.orders])
        rungs = np.repeat(np.arange(len(self.orders)), self.orders)
        levels = np.arange(len(rungs)) - (np.cumsum(self.orders) - self.orders)[rungs]
        rows = np.zeros((len(rungs), starts[-1] + ladder.orders[0]))
        top = np.arange(ladder.orders[0])
        rows[np.arange(len(rungs))[:, None], starts[rungs, None] + top] = erlang_masses(len(top))[levels]
        order = np.lexsort((-np.array(ladder.rates)[rungs], levels))
        return rows[order, : starts[-1]], levels[order]

    @cached_property
    def supported(self) -> Indices:
        """The features of source 0 that the data can support."""
        return np.concatenate([block[:order] for block, order in zip(self.ladder.blocks, self.orders, strict=True)])


@dataclass(frozen=True)
class Loss:
    """One channel's loss ``½θᵀHθ − bᵀθ`` over a row of features, in units of log-likelihood."""

    hessian: Floats
    linear: Floats
    # The covariance of the gradient, where it is not the Hessian.
    noise: Floats | None
    # For each source, the most mass that its link may have if it is the only one; 0 for a silent source.
    bounds: Floats
    floor: float  # of the baseline


@dataclass(frozen=True)
class Link:
    choice: Choice
    features: Indices  # of this source, then the constant
    loss: Restricted  # with the other links profiled out
    noise: Floats | None

    @cached_property
    def masses(self) -> Floats:
        """The kernel, over the source's features."""
        return (self.choice.values @ self.loss.menu.columns[: len(self.choice.values)])[:-1]

    @cached_property
    def parts(self) -> Floats:
        """The kernel as a sum of parts, each from a band of rates, one in a row."""
        menu, values = self.loss.menu, self.choice.values[:-1]
        used = np.flatnonzero(values)
        bands = np.unique(np.floor(np.log(menu.rates[menu.owners[used]] / menu.rates[0]) / 2), return_inverse=True)[1]
        shares = np.zeros((bands.max() + 1, len(used)))
        shares[bands, np.arange(len(used))] = values[used]
        return shares @ menu.columns[used, :-1]


class _Others:
    """The components of some links, as directions whose lengths are free."""

    def __init__(self, loss: Loss, links: list[Link], constant: int | None = None) -> None:
        groups = [(link.features[:-1], link.parts) for link in links]
        if constant is not None:
            groups.append((np.array([constant]), np.ones((1, 1))))
        self.support, self.directions = np.empty(0, np.int64), np.empty((0, 0))
        if groups:
            support = np.concatenate([features for features, _ in groups])
            parts = block_diag(*(parts for _, parts in groups))
            used = parts.any(axis=0)
            self.support, parts = support[used], parts[:, used]
            gram = parts @ loss.hessian[self.support[:, None], self.support] @ parts.T
            gram[np.diag_indices_from(gram)] *= 1 + 1e-9
            self.directions = quadratic.forward(quadratic.cholesky(gram), parts).T
        self.loss = loss

    def overlap(self, features: Indices) -> tuple[Floats, Floats]:
        """Return each feature's coordinates along the directions, and its linear term once they are profiled out."""
        along = self.loss.hessian[features[:, None], self.support] @ self.directions
        return along, self.loss.linear[features] - along @ (self.loss.linear[self.support] @ self.directions)


def _fit_link(loss: Loss, dictionary: Dictionary, source: int, links: dict[int, Link]) -> Link:
    features = np.append(dictionary.features + source, dictionary.ladder.constant)
    others = _Others(loss, [link for other, link in links.items() if other != source])
    along, linear = others.overlap(features)
    hessian = loss.hessian[features[:, None], features] - along @ along.T
    restricted = Restricted(hessian, linear, dictionary.menu)
    noise = None
    if loss.noise is not None:
        both = np.append(features, others.support)
        residual = np.hstack([np.eye(len(features)), -along @ others.directions.T])
        noise = residual @ loss.noise[both[:, None], both] @ residual.T
    return Link(select(restricted, loss.bounds[source], loss.floor), features, restricted, noise)


def _evidence(loss: Loss, dictionary: Dictionary, links: dict[int, Link]) -> Floats:
    """For each source, the most standard errors by which one feature would improve on the present links."""
    ladder = dictionary.ladder
    features = (dictionary.supported + np.arange(ladder.channels)[:, None]).ravel()
    along, slope = _Others(loss, list(links.values()), ladder.constant).overlap(features)
    variance = np.maximum(loss.hessian.diagonal()[features] - np.einsum("ij,ij->i", along, along), 0) + PRIOR
    scores = slope / np.sqrt(variance)
    scores = np.where(features < ladder.offsets[1], scores, np.abs(scores) - 1)
    return np.where(loss.bounds > 0, scores.reshape(ladder.channels, -1).max(axis=1), 0.0)


def choose_links(loss: Loss, dictionary: Dictionary) -> dict[int, Link]:
    """Return the links worth having, by source. The order of the search follows the evidence, never the labels."""
    links: dict[int, Link] = {}
    if not (len(dictionary.rungs) and len(dictionary.menu.rates)):
        return links
    threshold = _THRESHOLD + _GROWTH * math.log(max(dictionary.ladder.channels - 1, 1))
    visited: list[int] = []

    def visit(source: int) -> None:
        links[source] = _fit_link(loss, dictionary, source, links)
        if links[source].choice.gain < threshold:
            del links[source]

    while len(visited) < dictionary.ladder.channels:
        evidence = _evidence(loss, dictionary, links)
        evidence[visited] = 0
        if evidence.max() < math.sqrt(4 + threshold):
            break
        visited.append(int(evidence.argmax()))
        visit(visited[-1])
    # A link chosen early may have stood in for later ones.
    if len(links) > 1:
        for source in list(links):
            visit(source)
    return links


def join_links(loss: Loss, links: dict[int, Link], constant: int) -> tuple[Floats, float]:
    """Scale the links jointly, within the stability bound. Returns a row of masses, and the baseline's variance."""
    directions = np.zeros((len(links) + 1, len(loss.linear)))
    directions[-1, constant] = 1.0
    rows, limits = np.eye(len(links) + 2, len(links) + 1), np.zeros(len(links) + 2)
    limits[-2:] = loss.floor, -1.0
    for index, (source, link) in enumerate(links.items()):
        directions[index, link.features[:-1]] = link.masses
        rows[-1, index] = -link.masses.sum() / loss.bounds[source]
    hessian = directions @ loss.hessian @ directions.T + np.diag(np.append(np.full(len(links), 1e-9), 0))
    scales, binding = quadratic.minimise(quadratic.cholesky(hessian), directions @ loss.linear, rows, limits)
    scales[:-1][binding[:-2] > 0] = 0.0
    reach = quadratic.inverse(hessian)[-1]
    spread = hessian if loss.noise is None else directions @ loss.noise @ directions.T
    return np.maximum(scales, limits[:-1]) @ directions, float(reach @ spread @ reach)
