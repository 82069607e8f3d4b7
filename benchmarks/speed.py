"""How fast one stream is fitted, updated and solved, beside tick.

python benchmarks/speed.py [--events 1e6] [--repeats 3] [--cpu]

The stream is the paper's process. "paper" is its estimator (beta 5, order 5, least squares), and "automatic" has no
settings. tick fits a sum of exponentials with seven given decays, with its defaults.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import peers
from peers import PAPER_ESTIMATOR, best_times, report

import streamhawk as sh

Clock = Callable[[], float]


def fits(times: np.ndarray, repeats: int, clock: Clock) -> None:
    calls = [partial(sh.fit, times, **PAPER_ESTIMATOR), partial(sh.fit, times)]
    if peers.installed("tick"):
        peers.tick_learner([times[:1000]], peers.SEVEN_DECAYS)
        calls.append(partial(peers.tick_learner, [times], peers.SEVEN_DECAYS))
    paper, automatic, *tick = best_times(calls, repeats, clock)
    if not tick:
        report("fit, paper", f"{paper:.4f} s")
        report("fit, automatic", f"{automatic:.3f} s")
        return
    faster, share = tick[0] / paper, automatic / tick[0]
    report("fit, tick", f"{tick[0]:.3f} s")
    report("fit, paper", f"{paper:.4f} s, {faster:.1f} times faster than tick", "10 (goal: 40)", faster >= 10)
    report("fit, automatic", f"{automatic:.3f} s, {share:.2f} of tick's time", "2 (goal: 1)", share <= 2)


def one_by_one(times: list[float], options: dict[str, Any]) -> None:
    live = sh.HawkesIdentifier(**options)
    for t in times:
        live.update(t)
    live.solve()


def updates(times: list[float], repeats: int, clock: Clock) -> None:
    for name, options, target in (("paper", PAPER_ESTIMATOR, 1e6), ("automatic", {}, 3e5)):
        rate = len(times) / best_times([partial(one_by_one, times, options)], repeats, clock)[0]
        report(f"update with periodic solves, {name}", f"{rate:,.0f} events/s", f"{target:,.0f}", rate >= target)


def solves(clock: Clock) -> None:
    """The median over streams. On the delayed kernel positivity always binds, so the solver always runs."""
    cases = [(f"order {p}", PAPER_ESTIMATOR | {"order": p}, limit) for p, limit in ((5, 3), (25, 15))]
    for process in ("paper", "delayed"):
        streams = [peers.truth.PROCESSES[process].simulate(2000, seed) for seed in range(7)]
        for name, options, target in [*cases, ("automatic", {}, None)]:
            lives = [sh.HawkesIdentifier(solve_every=None, **options) for _ in streams]
            for live, times in zip(lives, streams, strict=True):
                live.update_many(times)
            took = 1e3 * np.median(best_times([live.solve for live in lives], 3, clock))
            verdict = (f"{target} ms", took <= target) if target else ()
            report(f"solve, {name}, {process} kernel", f"{took:.2f} ms", *verdict)


def main() -> None:
    parser = peers.arguments(__doc__)
    parser.add_argument("--events", type=float, default=1e6)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    times = peers.paper_stream(int(args.events))
    for options in (PAPER_ESTIMATOR, {}):  # Compile the loops and load the solver.
        one_by_one(times[:20_000].tolist(), options)
    report(f"{len(times):,} events", "measured", "target")
    fits(times, args.repeats, args.clock)
    updates(times.tolist(), args.repeats, args.clock)
    solves(args.clock)


if __name__ == "__main__":
    main()
