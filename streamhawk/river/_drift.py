"""The drift detector."""

from numbers import Real
from typing import Any

import numpy as np
from river import base

from streamhawk.errors import InputError
from streamhawk.keyed.recipe import Recipe


class HawkesDrift(base.DriftAndWarningDetector):
    """Detect a lasting change in the process behind a stream of event times.

    ``warning_detected`` holds while events have left the model and it is too early to say whether that will last.
    ``drift_detected`` holds for the one update at which it is known to last. The detector then learns the stream anew.

    Parameters
    ----------
    false_alarm
        The chance per event of a warning on a stream that follows its model. A false drift is rarer still.
    options
        Those of ``HawkesIdentifier``.

    Examples
    --------
    >>> import streamhawk as sh
    >>> before = sh.HawkesModel.exponential(1.0, [0.5], [5.0]).simulate(2000, seed=1)
    >>> after = sh.HawkesModel.exponential(4.0, [0.5], [5.0]).simulate(200, seed=2) + 2000
    >>> detector = HawkesDrift()
    >>> for t in [*before, *after]:
    ...     detector.update(t)
    ...     if detector.drift_detected:
    ...         print(2000 < t < 2050)
    True
    """

    def __init__(self, false_alarm: float = 1e-6, **options: Any) -> None:
        super().__init__()
        self.false_alarm, self.options = false_alarm, options
        recipe = Recipe(options, false_alarm)
        self._monitor = recipe.monitor(recipe.identifier())

    def update(self, x: Any = None, channel: Any = None, mark: Any = None, *, t: Any = None) -> None:
        """Take the time of an event as ``x``, and in a network its channel. ``t`` is another name for ``x``."""
        if (x is None) == (t is None):
            raise InputError("give the time of one event, as x")
        t = x if t is None else t
        # A time cannot go back from 1 to 0.
        if isinstance(t, bool | np.bool_) or (isinstance(t, Real) and t == 0 and self._monitor.identifier.now == 1):
            raise InputError(
                "HawkesDrift expects the time of each event, but this looks like a classifier's error flag: "
                "call update with the time or the number of the sample, and only when the classifier errs"
            )
        self._monitor._tracker.is_hasty = True
        alarms = self._monitor.update(t, channel, mark)
        self._drift_detected = any(alarm.kind == "change" for alarm in alarms)
        self._warning_detected = self._monitor._tracker.in_episode
