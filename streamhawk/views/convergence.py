"""What ``demo`` shows: estimates closing in on a known model."""

import time
from collections.abc import Iterable

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from streamhawk.api.models import HawkesModel
from streamhawk.core.arrays import Floats
from streamhawk.views.text import number, ratio

_SECONDS_A_FRAME = 0.5
_COLUMNS, _ROWS = 60, 9
# A braille character is two dots wide and four high. These are the bits of its dots.
_DOTS = np.array([[0x01, 0x08], [0x02, 0x10], [0x04, 0x20], [0x40, 0x80]])
_ROW = "{:>8}  {:>8}  {:>15}  {:>14}  {:>12}"


def show_convergence(truth: HawkesModel, estimates: Iterable[HawkesModel]) -> None:
    """Print a line for each estimate. A terminal also gets a moving picture of the kernel, at a pace one can follow."""
    console = Console(highlight=False, markup=False, soft_wrap=True)
    console.print("Streaming a simulated Hawkes process through an identifier with no settings.\n")
    console.print(_ROW.format("events", "baseline", "branching ratio", "95% interval", "kernel error"), style="dim")
    console.print(
        _ROW.format("truth", ratio(truth.baseline), ratio(truth.branching_ratio), "", "").rstrip(), style="bold"
    )
    if console.is_interactive and not console.options.ascii_only:
        with Live(console=console, auto_refresh=False) as live:
            due = 0.0
            for estimate in estimates:
                time.sleep(max(due - time.monotonic(), 0))
                console.print(_line(truth, estimate))
                live.update(_picture(truth, estimate, min(_COLUMNS, max(console.width - 8, 20))), refresh=True)
                due = time.monotonic() + _SECONDS_A_FRAME
    else:
        for estimate in estimates:
            console.print(_line(truth, estimate))
    console.print("\nNext, try a file of your own: streamhawk fit FILE --report report.html")


def _line(truth: HawkesModel, estimate: HawkesModel) -> str:
    """The kernel error is ``√(∫(φ̂ − φ)² / ∫φ²)``."""
    shortest, longest = truth._lag_range()
    lags = np.geomspace(shortest / 100, longest * 100, 1000)
    true = truth.kernel(lags)
    error = np.sqrt(np.trapezoid((estimate.kernel(lags) - true) ** 2, lags) / np.trapezoid(true**2, lags))
    interval = " to ".join(map(ratio, estimate.branching_interval()))
    figures = ratio(estimate.baseline), ratio(estimate.branching_ratio), interval, f"{error:.1%}"
    return _ROW.format(f"{estimate.n_events:,}", *figures)


def _picture(truth: HawkesModel, estimate: HawkesModel, columns: int) -> Group:
    lags = np.linspace(0, truth._parameters.lag_at([0.85])[0], 2 * columns)
    top = 1.1 * float(truth.kernel(lags).max())
    true, found = (_trace(model.kernel(lags) / top) for model in (truth, estimate))
    lines = [Text(), Text.assemble("kernel: ", ("truth", "yellow"), " and ", ("estimate", "cyan"))]
    for row, side in enumerate([number(top), *[""] * (_ROWS - 2), "0"]):
        cells = [
            (chr(0x2800 + (mine | theirs)), "cyan" if mine else "yellow") if mine | theirs else " "
            for mine, theirs in zip(found[row], true[row], strict=True)
        ]
        lines.append(Text.assemble((f"{side:>5} │", "dim"), *cells))
    return Group(*lines, Text(f"{'0':>8}{'lag':^{columns - 6}}{number(lags[-1])}", "dim"))


def _trace(heights: Floats) -> list[list[int]]:
    """Return the braille bits of each character, for a curve whose heights run from 0 to 1."""
    cells = np.zeros((_ROWS, len(heights) // 2), int)
    for x, y in enumerate(np.rint((1 - heights) * (4 * _ROWS - 1)).astype(int)):
        if y >= 0:
            cells[y // 4, x // 2] |= _DOTS[y % 4, x % 2]
    return cells.tolist()
