"""The drift detector."""

from typing import Any

from river import base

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

    def update(self, t: Any, channel: Any = None) -> None:
        """Take the time of an event, and in a network its channel."""
        alarms = self._monitor.update(t, channel)
        self._drift_detected = any(alarm.kind == "change" for alarm in alarms)
        self._warning_detected = self._monitor._tracker.in_episode
