"""Confidence intervals, from the covariances that a fit leaves on its parameters.

Those know only the parts of a kernel that the search found. So intervals also allow for a part too faint to be found,
which is about as large as the counting error at its lags. A part that was missed can only add to the branching ratio.
"""

from collections.abc import Callable
from functools import wraps
from statistics import NormalDist
from typing import Any

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.model.parameters import Parameters
from streamhawk.core.model.simulation import mean_rates
from streamhawk.core.options import as_share
from streamhawk.errors import InputError

# A missed part has the error of a mass that acts over this many mean gaps, or up to the lag by which this share of the
# kernel has passed, if that is longer. So a heavy tail may well go on.
_MISSED_GAPS, _REACH = 3.0, 0.97
# The share of a correlogram's variance that a search leaves in a kernel, beyond that of the parts that it chose.
_MISSED_SHAPE = 0.25


def _around(
    parameters: Parameters, centre: Floats, variance: Floats, level: float, missed: tuple[Any, Any] = (0.0, 0.0)
) -> tuple[Floats, Floats]:
    """``missed`` is added to the variance below the centre, and above it."""
    if parameters.baseline_variances is None:
        raise InputError("this model came from a record without uncertainty: save models with to_dict() to keep it")
    errors = NormalDist().inv_cdf((1 + as_share(level, "level")) / 2)
    below, above = (errors * np.sqrt(np.maximum(variance, 0.0) + side) for side in missed)
    return np.maximum(centre - below, 0.0), centre + above


def _missed_shares(parameters: Parameters) -> Floats:
    """For each channel, the variance of the share of its baseline that a missed part would account for."""
    if parameters.searched is None:
        return np.zeros(1)
    reach = parameters.lag_at([_REACH])[0] if parameters.radius else 0.0
    return 2 * np.maximum(reach * mean_rates(parameters), _MISSED_GAPS) / parameters.searched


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
    variances, centre = parameters.baseline_variances, parameters.baselines
    missed = centre**2 * _missed_shares(parameters), 0.0
    return _around(parameters, centre, np.zeros(1) if variances is None else variances, level, missed)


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
    missed = 0.0, (1 - parameters.radius) ** 2 * np.median(_missed_shares(parameters))
    low, high = _around(parameters, np.array(parameters.radius), np.array(variance), level, missed)
    return float(low), min(float(high), 1.0)


@_spanning
def kernels(parameters: Parameters, lags: Floats, level: float) -> tuple[Floats, Floats]:
    """A pointwise band for every link."""
    centre = parameters.kernel(lags)
    variance = np.zeros_like(centre)
    for link, covariance in parameters.covariances.items():
        basis = np.concatenate([component.functions(lags) for component in parameters.links[link]], axis=-1)
        variance[link] = ((basis @ covariance) * basis).sum(axis=-1)
    if (events := parameters.searched) is not None:
        rates = mean_rates(parameters)
        # The correlogram's bins are as wide as their lag, and no narrower than the kernel's first quarter.
        widths = np.maximum(lags, 0.0) + (parameters.lag_at([0.25])[0] if parameters.components else 1 / rates.sum())
        for target, source in parameters.links if len(rates) > 1 else [(0, 0)]:
            recovery = parameters.recoveries.get(target) if target == source else None
            seen = events[source] * widths * (recovery.at(lags) if recovery else 1.0)
            variance[target, source] += _MISSED_SHAPE * (rates[target] + centre[target, source]) / seen * (lags >= 0)
    return _around(parameters, centre, variance, level)
