"""The two factors on a model's intensity, productivity and recovery, as figures and curves."""

from typing import Any

import numpy as np

from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.core.arrays import Floats
from streamhawk.core.design.marks.productivity import Productivity

# Positive marks that span this factor are drawn on a log axis.
_WIDE = 100
# A recovery is drawn this far beyond the age at which it is complete.
_BEYOND = 1.3


def recovered(model: HawkesModel | NetworkModel) -> Floats:
    """The share of each channel's baseline that its recovery lets through, on average."""
    recoveries = model._parameters.recoveries
    return np.array([recoveries[i].mean if i in recoveries else 1.0 for i in range(len(model._rates))])


def routine_rate(model: HawkesModel | NetworkModel) -> float:
    """The rate at which routine events come, over all channels."""
    return float(model._parameters.baselines @ recovered(model))


def timers(model: HawkesModel | NetworkModel) -> dict[int, tuple[float, float]]:
    """The period and the jitter of each channel that is a timer."""
    parameters = model._parameters
    intensities = parameters.baselines + parameters.adjacency @ model._rates
    found = {channel: own.timer(float(intensities[channel])) for channel, own in parameters.recoveries.items()}
    return {channel: timer for channel, timer in found.items() if timer}


def mark_at(productivity: Productivity, shares: list[float]) -> Floats:
    """The marks that these shares of the events do not exceed."""
    return productivity.marks[
        np.minimum(np.cumsum(productivity.shares).searchsorted(shares), len(productivity.marks) - 1)
    ]


def factor_curves(model: HawkesModel | NetworkModel) -> dict[str, list[dict[str, Any]]]:
    """Return ``productivities`` and ``recoveries``, with a curve ``xs``, ``ys`` for each ``channel`` that has one."""
    names = model.channels if isinstance(model, NetworkModel) else [None]
    productivities = [
        # Lists keep all their digits in a page, which marks that lie close together need.
        {
            "channel": names[i],
            "xs": own.marks.tolist(),
            "ys": own.values,
            "log": bool(0 < _WIDE * own.marks[0] < own.marks[-1]),
        }
        for i, own in model._parameters.productivities.items()
    ]
    recoveries = [
        {
            "channel": names[i],
            "xs": np.concatenate([[0.0], np.repeat(own.ages, 2), _BEYOND * own.ages[-1:]]),
            "ys": np.repeat(np.append(own.values, 1.0), 2),
        }
        for i, own in model._parameters.recoveries.items()
    ]
    return {"productivities": productivities, "recoveries": recoveries}
