"""A model as plain numbers."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.basis import laguerre, tail_masses
from streamhawk.core.cone import Certificate, masses_of


@dataclass(frozen=True, eq=False)
class Block:
    """A non-negative part of the kernel from ``source`` to ``target``. Its certificate is its definition."""

    target: int
    source: int
    beta: float
    certificate: Certificate

    @cached_property
    def masses(self) -> Floats:
        return masses_of(self.certificate)

    @cached_property
    def mass(self) -> float:
        return float(sum(np.trace(matrix) for matrix in self.certificate))

    def scaled(self, factor: float) -> "Block":
        first, second = self.certificate
        return Block(self.target, self.source, self.beta, (first * factor, second * factor))

    def functions(self, lags: Floats) -> Floats:
        """The block's basis at ``lags``, along a new last axis. It is 0 at negative lags."""
        values = self.beta * laguerre(self.beta * np.maximum(lags, 0), len(self.masses))
        return values * (lags >= 0)[..., None]

    def tail(self, lags: Floats) -> Floats:
        """The mass beyond each lag."""
        return self.functions(lags) @ tail_masses(self.masses) / self.beta


@dataclass(frozen=True, eq=False)
class Parameters:
    baselines: Floats
    blocks: tuple[Block, ...]
    # For a link (target, source), the covariance of its blocks' masses, in the order of ``blocks``.
    covariances: dict[tuple[int, int], Floats] = field(default_factory=dict)
    # None for a model that was not fitted, or whose record left them out.
    baseline_variances: Floats | None = None

    @cached_property
    def links(self) -> dict[tuple[int, int], list[Block]]:
        links: dict[tuple[int, int], list[Block]] = {}
        for block in self.blocks:
            links.setdefault((block.target, block.source), []).append(block)
        return links

    @cached_property
    def adjacency(self) -> Floats:
        matrix = np.zeros((len(self.baselines),) * 2)
        for block in self.blocks:
            matrix[block.target, block.source] += block.mass
        return matrix

    @cached_property
    def radius(self) -> float:
        return spectral_radius(self.adjacency)

    def kernel(self, lags: Floats) -> Floats:
        """Return ``φ[target, source]`` at ``lags``."""
        values = np.zeros(self.adjacency.shape + lags.shape)
        for block in self.blocks:
            values[block.target, block.source] += block.functions(lags) @ block.masses
        # The certificates make it non-negative; this only removes rounding.
        return np.maximum(values, 0.0)

    def lag_at(self, shares: list[float]) -> Floats:
        """The lags by which these shares of all the kernels' mass have passed."""
        betas = [block.beta for block in self.blocks]
        lags = np.geomspace(1e-4 / max(betas), 200 / min(betas), 1000)
        left = np.sum([block.tail(lags) for block in self.blocks], axis=0) / self.adjacency.sum()
        return np.exp(np.interp(shares, np.maximum.accumulate(1 - left), np.log(lags)))


def spectral_radius(matrix: Floats) -> float:
    return float(matrix[0, 0] if len(matrix) == 1 else np.abs(np.linalg.eigvals(matrix)).max())
