"""Confidence intervals, from the covariances that a fit leaves on its parameters."""

from collections.abc import Callable
from functools import wraps
from statistics import NormalDist
from typing import Any

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.model.parameters import Parameters
from streamhawk.core.options import as_share
from streamhawk.errors import InputError


def _around(parameters: Parameters, centre: Floats, variance: Floats, level: float) -> tuple[Floats, Floats]:
    if parameters.baseline_variances is None:
        raise InputError("this model came from a record without uncertainty: save models with to_dict() to keep it")
    half = NormalDist().inv_cdf((1 + as_share(level, "level")) / 2) * np.sqrt(np.maximum(variance, 0.0))
    return np.maximum(centre - half, 0.0), centre + half


def _entry_variances(parameters: Parameters) -> Floats:
    variances = np.zeros_like(parameters.adjacency)
    for link, covariance in parameters.covariances.items():
        variances[link] = covariance.sum()
    # The mass that a recovery hides is only extrapolated, so it could as well be none or twice as much.
    for channel in parameters.recoveries:
        variances[channel, channel] += (parameters.hidden(channel) / 2) ** 2
    return variances


def _spanning(interval: Callable[..., tuple[Any, Any]]) -> Callable[..., tuple[Any, Any]]:
    """Stretch an interval over the other reading too, where the evidence leaves one open."""

    @wraps(interval)
    def spanning(parameters: Parameters, *arguments: Any) -> tuple[Any, Any]:
        low, high = interval(parameters, *arguments)
        if parameters.alternative is None:
            return low, high
        other_low, other_high = interval(parameters.alternative, *arguments)
        return np.minimum(low, other_low), np.maximum(high, other_high)

    return spanning


@_spanning
def baselines(parameters: Parameters, level: float) -> tuple[Floats, Floats]:
    variances = parameters.baseline_variances
    return _around(parameters, parameters.baselines, np.zeros(1) if variances is None else variances, level)


@_spanning
def adjacency(parameters: Parameters, level: float) -> tuple[Floats, Floats]:
    low, high = _around(parameters, parameters.adjacency, _entry_variances(parameters), level)
    # In a stable network no channel has as much as one child of its own.
    np.fill_diagonal(high, np.minimum(high.diagonal(), 1.0))
    return low, high


@_spanning
def radius(parameters: Parameters, level: float, events: int) -> tuple[float, float]:
    """By the delta method: the spectral radius moves with entry ``(i, j)`` by ``u_i v_j / uᵀv``."""
    # A trace of every link makes the leading eigenvalue simple.
    matrix = parameters.adjacency + 1e-9
    left, right = (
        np.abs(vectors[:, values.real.argmax()]) for values, vectors in map(np.linalg.eig, (matrix.T, matrix))
    )
    slopes = np.outer(left, right) / (left @ right)
    variance = (slopes**2 * _entry_variances(parameters)).sum() if parameters.radius else 0.0
    if not parameters.radius and events:
        # No kernel was found. This is the error of one that acts over about a mean gap.
        variance = 2 / events
    low, high = _around(parameters, np.array(parameters.radius), np.array(variance), level)
    return float(low), min(float(high), 1.0)


@_spanning
def kernels(parameters: Parameters, lags: Floats, level: float) -> tuple[Floats, Floats]:
    """A pointwise band for every link."""
    centre = parameters.kernel(lags)
    variance = np.zeros_like(centre)
    for link, covariance in parameters.covariances.items():
        basis = np.concatenate([component.functions(lags) for component in parameters.links[link]], axis=-1)
        variance[link] = ((basis @ covariance) * basis).sum(axis=-1)
    return _around(parameters, centre, variance, level)
