"""A model's kernels as curves, and the axes that suit them. Plots, the report and the live page all draw these."""

from typing import Any

import numpy as np

from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.core.arrays import Floats
from streamhawk.views.baselines import cycle_curve

MOST_CURVES = 100
# Lags are spaced evenly and also geometrically, so that either axis shows a smooth curve.
_EVEN, _IN_A_DECADE, _MOST_GEOMETRIC = 64, 24, 200
# On a linear axis that ends at the 99 % lag, the first tenth of the mass must take at least this share of the width.
_VISIBLE = 1 / 300


def model_curves(model: HawkesModel | NetworkModel) -> dict[str, Any]:
    """Return ``kernel``, ``cycle``, ``branching_interval`` and, for a network, ``network``. Arrays are NumPy's.

    ``kernel`` has ``lags`` from 0, ``log`` (whether they span decades) and ``curves``, the strongest first. Each
    curve has its ``target``, ``source``, ``mass``, ``value``, ``low``, ``high``, and the ``floor`` of a log axis.
    A model that was read from a record has no uncertainty, and then the band has no width.
    """
    names: list[Any] = model.channels if isinstance(model, NetworkModel) else [None]
    adjacency = model._parameters.adjacency
    links = sorted(np.argwhere(adjacency).tolist(), key=lambda link: -adjacency[*link])[:MOST_CURVES]
    shortest, early, longest = _extent(model, links)
    shortest = min(shortest, longest / 100)
    n_geometric = min(round(_IN_A_DECADE * np.log10(longest / shortest)), _MOST_GEOMETRIC)
    lags = np.union1d(np.linspace(0, longest, _EVEN), np.geomspace(shortest, longest, n_geometric))
    is_certain = model._parameters.baseline_variances is None
    value = model.kernel(lags)
    values = np.reshape(
        [value, *((value, value) if is_certain else model.kernel_band(lags))], (3, *adjacency.shape, -1)
    )
    curves = [
        {
            "target": names[i],
            "source": names[j],
            "mass": float(adjacency[i, j]),
            # A kernel that stayed below this at every lag shown would hold 0.3 % of the mass.
            "floor": float(0.003 * adjacency[i, j] / longest),
            **dict(zip(("value", "low", "high"), values[:, i, j].copy(), strict=True)),
        }
        for i, j in links
    ]
    details: dict[str, Any] = {
        "kernel": {"lags": lags, "log": early < _VISIBLE * longest, "curves": curves},
        "cycle": cycle_curve(model),
        "branching_interval": None if is_certain else list(model.branching_interval()),
    }
    if isinstance(model, NetworkModel):
        interval = None if is_certain else np.array(model.adjacency_interval())
        details["network"] = {
            "channels": names,
            "adjacency": adjacency.tolist(),
            "interval": interval,
            "baseline": model.baseline,
        }
    return details


def _extent(model: HawkesModel | NetworkModel, links: list[list[int]]) -> tuple[float, float, float]:
    """The earliest 1 % and 10 % lags of any link's mass, and the latest 99 % lag."""
    if not links:
        shortest, longest = model._lag_range()
        return shortest, longest, longest
    betas = [part.beta for part in model._parameters.components]
    lags = np.geomspace(1e-4 / max(betas), 200 / min(betas), 400)

    def quantiles(i: int, j: int) -> Floats:
        left = np.sum([part.tail(lags) for part in model._parameters.links[i, j]], axis=0)
        passed = np.maximum.accumulate(1 - left / model._parameters.adjacency[i, j])
        return np.exp(np.interp([0.01, 0.1, 0.99], passed, np.log(lags)))

    found = np.array([quantiles(*link) for link in links])
    return float(found[:, 0].min()), float(found[:, 1].min()), float(found[:, 2].max())
