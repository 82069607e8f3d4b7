"""A model's baseline as curves: over time, and over one turn of its cycle. Channels are added up.

Where a channel has a recovery, the curves show what that lets through, so that they compare with the observed rate.
"""

from typing import Any

import numpy as np

from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.core.arrays import Floats
from streamhawk.core.design.moving.cycle import DAY, WEEK, Cycle
from streamhawk.views.factors import recovered

# The points of a cycle's curve: every half hour of a week.
_POINTS = 336
# 1970 began on a Thursday.
_FIRST_MONDAY = 4 * DAY
# Seconds from here on, ten years after 1970, are taken for dates.
_DATED = 3e8


def mean_baselines(model: HawkesModel | NetworkModel, edges: Floats) -> Floats | None:
    """The mean baseline between each two of these times on the stream's own clock, or None if it is constant."""
    parameters = model._parameters
    if not parameters.courses or len(edges) < 2 or np.diff(edges).min() <= 0:
        return None
    means = np.repeat(parameters.baselines[:, None], len(edges) - 1, axis=1)
    for channel, own in parameters.courses.items():
        means[channel] = own.integrals(edges) / np.diff(edges)
    return recovered(model) @ means


def cycle_curve(model: HawkesModel | NetworkModel) -> dict[str, Any] | None:
    """Return the baseline at its mean level, at even ``phases`` of the longest ``period``, or None with no cycle.

    ``clock`` is the time zone if the period is a day or a week of dates. Phases then count from midnight, on Monday.
    """
    if (period := model.period) is None:
        return None
    parameters, phases = model._parameters, (np.arange(_POINTS) + 0.5) * (period / _POINTS)
    courses, values = parameters.courses, np.zeros(_POINTS)
    some = next(iter(courses.values()))
    is_dated = period in (DAY, WEEK) and some.edges[-1] > _DATED
    for channel, mean in enumerate(parameters.baselines * recovered(model)):
        local = Cycle(courses[channel].cycle.profiles if channel in courses else ())
        ends, lengths = phases + period / _POINTS / 2 + _FIRST_MONDAY * is_dated, np.full(_POINTS, period / _POINTS)
        values += mean * local.over(ends, lengths)[1] / lengths
    clock = (some.cycle.timezone or "UTC") if is_dated else None
    return {"period": period, "phases": phases, "values": values, "clock": clock}
