"""What ``demo`` shows: a simulated feed with a daily cycle is learned day by day, and then has an incident."""

import time

import numpy as np
from rich.console import Console

from streamhawk.api.models import HawkesModel
from streamhawk.api.monitor import Alarm, Monitor
from streamhawk.core.arrays import Floats
from streamhawk.views.text import span

_HOUR, _DAY, _DAYS = 3600, 86400, 12
_MONDAY = np.datetime64("2025-01-06", "us")
# The feed's mean baseline per hour, its branching ratio, and its mean lag in seconds.
_BASELINE, _RATIO, _LAG = 120, 0.4, 15
# The incident on the last day: its start and length in seconds, and the events that it adds.
_FAULT_AT, _FAULT_FOR, _FAULT_EVENTS = 3 * _HOUR, _HOUR, 240
# A day is drawn as this many bars, of which the tallest stands for this many events.
_BARS, _TALLEST = 48, 200
_SECONDS_A_ROW = 0.25


def tell(seed: int) -> None:
    """Print the story. A terminal gets it at a pace that one can follow."""
    console, monitor, truth = Console(highlight=False, markup=False), Monitor(), _truth()
    random, last = np.random.default_rng(seed), _DAYS * _DAY
    fault = last + _FAULT_AT + random.uniform(0, _FAULT_FOR, _FAULT_EVENTS)
    times = np.sort(np.append(truth.simulate(last + _DAY, random), fault))

    def play(day: int) -> HawkesModel:
        edges = np.linspace(day * _DAY, (day + 1) * _DAY, _BARS + 1)
        places = times.searchsorted(edges)
        alarms = monitor.update_many(_dated(times[places[0] : places[-1]]))
        model = monitor.identifier.solve()
        time.sleep(_SECONDS_A_ROW * console.is_interactive)
        bars = _bars(np.diff(places), console.options.ascii_only)
        console.print(f"day {day + 1:<3}{bars}{np.ptp(places):>8,}{model.branching_ratio:>15.2f}", soft_wrap=True)
        for alarm in alarms:
            console.print(_announce(alarm), style="bold red")
        return model

    console.print(
        "This is a simulated feed of error messages. Most come by day, and one error can set off others. "
        "streamhawk reads each once, and is told nothing else.\n"
    )
    hours = "".join(f"{hour:02}:00".ljust(_BARS // 4) for hour in range(0, 24, 6))
    console.print(f"{'':7}{hours}  errors  each triggers", style="dim", soft_wrap=True)
    model = [play(day) for day in range(_DAYS)][-1]
    console.print("\nUntil a cycle has come round twice, it can pass for triggering.")
    console.print("\nWhat it has learned, with the truth in brackets:\n", style="bold")
    for line in _lessons(model, truth):
        console.print(line)
    console.print(
        f"\nThe next night, a fault starts at {_FAULT_AT // _HOUR:02}:00. Its rate would be normal by day.\n",
        style="bold",
    )
    play(_DAYS)
    console.print("\nNext, try a file of your own: streamhawk fit FILE --report report.html")


def _truth() -> HawkesModel:
    """The baseline is lowest at 03:00, and seven times as high at 15:00."""
    cycle = {"period": _DAY, "values": 1 - 0.75 * np.cos(2 * np.pi * ((np.arange(96) + 0.5) / 96 - 3 / 24))}
    course = {
        "edges": [0, _DAY],
        "levels": [_BASELINE / _HOUR],
        "profiles": [cycle],
        "memory": 1e6,
        "share": 1 - _RATIO,
    }
    steady = HawkesModel.exponential(_BASELINE / _HOUR, [_RATIO], [1 / _LAG])
    return HawkesModel.from_dict(steady.to_dict() | {"format": 2, "courses": [course]})


def _dated(seconds: Floats) -> np.ndarray:
    return _MONDAY + (seconds * 1e6).astype("m8[us]")


def _bars(counts: np.ndarray, ascii_only: bool) -> str:
    heights = "_.:-=+*#" if ascii_only else "▁▂▃▄▅▆▇█"
    return "".join(heights[min(count * len(heights) // _TALLEST, len(heights) - 1)] for count in counts.tolist())


def _lessons(model: HawkesModel, truth: HawkesModel) -> list[str]:
    at = (_DAYS - 1) * _DAY + _HOUR * np.array([3.0, 15.0])
    night, day = (
        f"{found:.0f} [{true:.0f}]"
        for found, true in zip(_HOUR * model.baseline_at(_dated(at)), _HOUR * truth.baseline_at(at), strict=True)
    )
    return [
        f"Routine errors come on their own: {night} an hour at 03:00, and {day} at 15:00. That rate is the baseline.",
        f"Each error triggers {model.branching_ratio:.2f} [{truth.branching_ratio:.2f}] more on average. That is the "
        "branching ratio. At 1, a cascade would never end.",
        f"Half of the triggered errors come within {span(model.timescale, True)} [{span(truth.timescale, True)}] of "
        "their cause.",
    ]


def _announce(alarm: Alarm) -> str:
    return f"ALARM at {np.datetime_as_string(alarm.time, 'm')[-5:]}. {alarm.message}"
