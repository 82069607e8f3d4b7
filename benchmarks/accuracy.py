"""Accuracy and time with no settings, beside tick, HawkesPyLib and intensify with settings picked for them.

python benchmarks/accuracy.py [FOLDER] [--budget 4] [--only paper xrp] [--cpu]

Simulated kernels are scored by the median of ∫(estimate − truth)² over seeds, where lower is better. Real sets are
scored by the held-out log-likelihood per event above Poisson, where higher is better. FOLDER holds them as .npy files
of sorted seconds from 0, or has them under times/. A peer takes the seeds in order until its budget is spent, and
"ours" is streamhawk on just those seeds.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import peers
from peers import truth
from threadpoolctl import threadpool_limits

import streamhawk as sh

Clock = Callable[[], float]
Fit = Callable[[np.ndarray, float], Any]
REFERENCE = "batch likelihood"
KERNEL_TARGETS = {"paper": 0.001, "delayed": 0.003, "echo": 0.004, "power law": 0.002}
SCORE_FLOORS = {"purkinje": 0.06, "dvxplorer": 0.515}
# The decays, and the bins of a histogram, that someone who knew each kernel's time scale would pick.
SETTINGS = {
    "paper": (peers.SEVEN_DECAYS, np.r_[0, np.geomspace(0.02, 3, 15)]),
    "delayed": (np.geomspace(0.125, 8, 7), np.linspace(0, 3, 25)),
    "echo": (np.geomspace(0.25, 16, 7), np.r_[0, np.geomspace(0.02, 0.6, 10), np.linspace(0.8, 3.6, 15)]),
    "power law": (np.geomspace(0.03, 200, 7), np.r_[0, np.geomspace(0.002, 30, 25)]),
}


@dataclass(frozen=True)
class Case:
    name: str
    samples: list[tuple[np.ndarray, float]]  # the times to fit, and the end of their observation
    decays: Any
    edges: np.ndarray
    score: Callable[[Any], float]
    target: float | None  # the largest error allowed, or None for a real set


def simulated() -> Iterator[Case]:
    for name, duration, seeds, measure, target in [
        ("paper", 800, 40, truth.squared_error, 0.007),
        *((name, 8000, 10, truth.kernel_error, target) for name, target in KERNEL_TARGETS.items()),
    ]:
        process = truth.PROCESSES[name]

        def error(model: Any, measure: Any = measure, kernel: Any = process.kernel) -> float:
            return measure(model.kernel, kernel)

        samples = [(process.simulate(duration, seed), float(duration)) for seed in range(seeds)]
        yield Case(f"{name}, T={duration}", samples, *SETTINGS[name], error, target)


def real(paths: list[Path]) -> Iterator[Case]:
    for path in paths:
        times = np.load(path)
        split = truth.split_time(times)
        seen = times[times <= split]
        ladder = peers.decay_ladder(seen, split)
        edges = np.r_[0, np.geomspace(1 / ladder[-1], min(1 / ladder[0], 100 * split / len(seen)), 25)]
        score = partial(truth.held_out_score, times=times)
        yield Case(path.stem, [(seen, split)], np.geomspace(ladder[0], ladder[-1], 7), edges, score, None)


def methods(case: Case, packages: set[str]) -> dict[str, Fit]:
    three = case.decays[1::2]
    known = {
        "tick exponentials": partial(peers.tick_exponentials, decays=case.decays),
        "tick defaults": partial(peers.tick_defaults, decays=case.decays),
        "tick EM": partial(peers.tick_em, edges=case.edges),
        "HawkesPyLib": partial(peers.hawkespylib, decays=three),
        "intensify batch": partial(peers.intensify, decays=three),
        "intensify online": partial(peers.intensify, decays=three, online=True),
    }
    reference = {REFERENCE: lambda times, end: peers.batch_likelihood(times, end, peers.decay_ladder(times, end))}
    return reference | {name: fit for name, fit in known.items() if name.split()[0] in packages}


def ours(times: np.ndarray, end: float) -> Any:
    return sh.fit(times, start=0, end=end)


def run(case: Case, fit: Fit, budget: float, clock: Clock) -> np.ndarray:
    """One row of score and seconds for each sample. A fit that gives up scores NaN."""
    rows: list[tuple[float, float]] = []
    for times, end in case.samples:
        start = clock()
        try:
            model = fit(times, end)
        except ArithmeticError:
            model = None
        seconds = clock() - start
        rows.append((np.nan if model is None else case.score(model), seconds))
        if sum(seconds for _, seconds in rows) > budget:
            break
    return np.array(rows)


def compare(case: Case, packages: set[str], budget: float, clock: Clock) -> None:
    own, results = run(case, ours, np.inf, clock), {}
    score, seconds = np.median(own, axis=0)
    for name, fit in methods(case, packages).items():
        results[name] = run(case, fit, budget, clock)
    if case.target is None:
        floor = max(results[REFERENCE][0, 0] - 0.005, SCORE_FLOORS.get(case.name, -np.inf))
        target, met = f"at least {floor:.4f}", score >= floor
    else:
        target, met = f"at most {case.target}", score <= case.target
    verdict = f"{target}: {'met' if met else 'MISSED'}"
    print(f"\n{case.name:18} {'streamhawk':18} {len(own):5} {score:9.5f} {'':9} {seconds:8.3f} {'':9}  {verdict}")
    for name, rows in results.items():
        if not (done := np.flatnonzero(~np.isnan(rows[:, 0]))).size:
            print(f"{'':18} {name:18} {len(rows):5} did not converge")
            continue
        (theirs, their_seconds), (mine, my_seconds) = np.median(rows[done], axis=0), np.median(own[done], axis=0)
        lost = {"accuracy": theirs > mine if case.target is None else theirs < mine, "time": their_seconds < my_seconds}
        losses = " and ".join(what for what in lost if lost[what])
        print(
            f"{'':18} {name:18} {len(done):5} {theirs:9.5f} {mine:9.5f} {their_seconds:8.3f} "
            f"{their_seconds / my_seconds:9.2f}  {losses and 'we lose on ' + losses}".rstrip(),
            flush=True,
        )


def main() -> None:
    parser = peers.arguments(__doc__)
    parser.add_argument("folder", type=Path, nargs="?", metavar="FOLDER")
    parser.add_argument("--budget", type=float, default=4.0, help="seconds for one peer on one kernel")
    parser.add_argument("--only", nargs="+", default=[""], help="the cases whose names start with one of these")
    args = parser.parse_args()
    paths = sorted(args.folder.rglob("*.npy")) if args.folder else []
    if args.folder and not paths:
        parser.error(f"there is no .npy file under {args.folder}")
    threadpool_limits(1)  # Every library gets one core.
    packages = set(filter(peers.installed, ["tick", "HawkesPyLib", "intensify"]))
    cases, warm_up = [*simulated(), *real(paths)], peers.paper_stream(6000)
    for times in (warm_up, warm_up + 0.05 * np.arange(len(warm_up))):  # A dead time has loops of its own.
        ours(times, times[-1])
    for fit in methods(cases[0], packages).values():  # Import and compile.
        fit(warm_up[:1000], warm_up[999])
    print(f"{'':18} {'':18} {'seeds':>5} {'score':>9} {'ours':>9} {'seconds':>8} {'over ours':>9}")
    for case in cases:
        if case.name.startswith(tuple(args.only)):
            compare(case, packages, args.budget, args.clock)


if __name__ == "__main__":
    main()
