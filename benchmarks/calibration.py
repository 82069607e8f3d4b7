"""Whether alarms, intervals, forecasts and the fit test keep their promises, on streams whose truth is known.

python benchmarks/calibration.py quiet|changes|intervals|forecasts|fit ... [--scale 1]
python benchmarks/calibration.py --files FILE[:CHANNEL_COLUMN] ...

Streams come from the simulator of the tests, which shares no code with the product. Nothing here is timed.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import streamhawk as sh

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import truth

HALF = truth.Process(1.0, truth.exponential(0.5, 5))
NETWORK = (
    [1.0, 0.5, 0.3],
    [
        [truth.exponential(0.4, 5), None, None],
        [truth.gamma(0.6, 3, 0.1), truth.exponential(0.2, 10), None],
        [None, truth.exponential(0.3, 2), truth.exponential(0.3, 8)],
    ],
)
STRUCTURES = {
    "automatic": {},
    "fixed": {"beta": 5.0, "order": 5},
    "fixed, least squares": {"beta": 5.0, "order": 5, "loss": "least-squares"},
}


def monitor(false_alarm: float = 1e-6, **options: Any) -> sh.Monitor:
    return sh.Monitor(sh.HawkesIdentifier(solve_every=None, **options), false_alarm)


def quiet(scale: float) -> None:
    print("False alarms per 1e6 events. Target: at most 4 at false_alarm=1e-6, and never above false_alarm")
    # Each level, and the share of the stream that it takes to measure it.
    levels, events = {1e-6: 1.0, 1e-5: 1.0, 1e-4: 0.3, 1e-3: 0.1}, 1e6 * scale
    print(f"  {'false_alarm':28}" + "".join(f"{level:8.0e}" for level in levels))
    processes = {"Poisson": truth.Process(1.0, truth.exponential(0.0, 1)), "Γ = 0.5": HALF, **truth.PROCESSES}
    cases: dict[str, tuple[list[Any], dict[str, Any]]] = {
        name: ([(process.simulate(events / process.rate, seed, burn_in=1e4),)], {})
        for seed, (name, process) in enumerate(processes.items())
    }
    cases["paper, fixed, least squares"] = cases["paper"][0], STRUCTURES["fixed, least squares"]
    cases["paper, half_life=2000"] = cases["paper"][0], {"half_life": 2000}
    cases["paper, ticks of 0.2"] = [(np.floor(cases["paper"][0][0][0] * 5) / 5,)], {}
    cases["paper, 4,000 events each"] = [(truth.PAPER.simulate(800, seed),) for seed in range(int(events / 2e4))], {}
    cases["three channels"] = [truth.simulate_network(*NETWORK, events / 5, 0)], {"channels": [0, 1, 2]}
    for name, (streams, options) in cases.items():
        print(f"  {name:28}", end="")
        for level, share in levels.items():
            parts = [[column[: round(events * share)] for column in stream] for stream in streams]
            count = sum(len(monitor(level, **options).update_many(*part)) for part in parts)
            print(f"{count * 1e6 / sum(len(part[0]) for part in parts):8.0f}", end="", flush=True)
        print()


def changes(scale: float) -> None:
    print("Changes to a stream with baseline 1 and Γ = 0.5, after 10,000 events. Medians; Γ is read 5,000 events later")
    print("Target for baseline x 4: Γ within 0.1. A change of the rate is first a burst or a silence")
    cases = {
        "baseline x 4": truth.Process(4.0, HALF.kernel),
        "baseline x 1.5": truth.Process(1.5, HALF.kernel),
        "baseline / 4": truth.Process(0.25, HALF.kernel),
        "Γ to 0.8": truth.Process(1.0, HALF.kernel.with_mass(0.8)),
        "Γ to 0.8, same rate": truth.Process(0.4, HALF.kernel.with_mass(0.8)),
        "kernel 10 times slower": truth.Process(1.0, truth.exponential(0.5, 0.5)),
    }
    for name, process in cases.items():
        delays, errors, counts = [], [], []
        for seed in range(round(30 * scale)):
            live, after = monitor(), 5000 + process.simulate(12_000 / process.rate, 1000 + seed)
            live.update_many(HALF.simulate(5000, seed))
            alarms = live.update_many(after[:5000])
            found = [int(np.searchsorted(after, alarm.time)) for alarm in alarms if alarm.kind == "change"]
            alarms += live.update_many(after[5000 : 5000 + (found[0] if found else 0)])
            delays.append(found[0] if found else np.inf)
            errors.append(abs(live.identifier.solve().branching_ratio - process.branching_ratio))
            counts.append(len(alarms))
        print(
            f"  {name:24} flagged in {np.isfinite(delays).mean():4.0%} after {np.median(delays):5.0f} events, "
            f"{np.mean(counts):.2f} alarms each; Γ off by {np.median(errors):.3f}, at worst {max(errors):.3f}",
            flush=True,
        )


def inside(interval: Any, value: Any) -> Any:
    return (interval[0] <= value) & (value <= interval[1])


def intervals(scale: float) -> None:
    runs, paper, lags = round(400 * scale), truth.PAPER, np.geomspace(0.02, 1, 12)
    print(f"Coverage of 95 % intervals on the paper's process at T = 800, {runs} runs. Target for Γ: 90 to 98 %")
    streams = [paper.simulate(800, seed) for seed in range(runs)]
    for name, options in STRUCTURES.items():
        models = [sh.fit(times, start=0, end=800, **options) for times in streams]
        ratio = np.mean([inside(model.branching_interval(), paper.branching_ratio) for model in models])
        baseline = np.mean([inside(model.baseline_interval(), paper.baseline) for model in models])
        kernel = np.mean([inside(model.kernel_band(lags), paper.kernel(lags)) for model in models])
        print(f"  {name:24} Γ {ratio:.1%}, baseline {baseline:.1%}, kernel {kernel:.1%}", flush=True)
    networks = (truth.simulate_network(*NETWORK, 2000, seed) for seed in range(runs // 5))
    models, adjacency = [sh.fit(times, channels=codes) for times, codes in networks], truth.adjacency(NETWORK[1])
    radius = np.mean([inside(model.branching_interval(), max(np.linalg.eigvals(adjacency).real)) for model in models])
    baseline = np.mean([inside(model.baseline_interval(), np.array(NETWORK[0])) for model in models])
    links = np.mean([inside(model.adjacency_interval(), adjacency)[adjacency > 0] for model in models])
    print(f"  {'three channels':24} Γ {radius:.1%}, baseline {baseline:.1%}, links {links:.1%} ({runs // 5} runs)")


def forecasts(scale: float) -> None:
    runs, horizons = round(20 * scale), (2, 10, 50)
    print(f"Coverage of 90 % forecast intervals from T = 800 on, {runs * 20} each. Target: 85 to 95 %")
    for name, process in {"paper": truth.PAPER, "delayed": truth.DELAYED}.items():
        hits = []
        for seed in range(runs):
            times, live = process.simulate(1800, seed), sh.HawkesIdentifier(solve_every=2000)
            for now in range(800, 1800, 50):
                live.update_many(times[live.n_events : np.searchsorted(times, now)])
                live.advance(now)
                counts = np.searchsorted(times, np.add(now, horizons)) - live.n_events
                ranges = [live.forecast(horizon).quantile([0.05, 0.95]) for horizon in horizons]
                hits.append(list(map(inside, ranges, counts)))
        shares = zip(horizons, np.mean(hits, axis=0), strict=True)
        print(f"  {name:24} " + ", ".join(f"horizon {horizon}: {share:.1%}" for horizon, share in shares), flush=True)


def fit(scale: float) -> None:
    runs = round(200 * scale)
    print(f"How often the fit test rejects a correct model at the 5 % level, {runs} runs. Target: about 5 %")
    cases = [("paper", 800, name) for name in STRUCTURES] + [
        ("paper", 4000, "automatic"),
        ("delayed", 1500, "automatic"),
    ]
    for process, duration, structure in cases:
        p_values = []
        for seed in range(runs):
            live = monitor(**STRUCTURES[structure])
            live.update_many(truth.PROCESSES[process].simulate(duration, seed))
            p_values.append(live.goodness_of_fit.p_value)
        print(f"  {f'{process}, T = {duration}, {structure}':40} {np.mean(np.less(p_values, 0.05)):.1%}", flush=True)


def real(names: list[str]) -> None:
    print("Alarms per 1,000 events, with no settings")
    for name in names:
        path, _, column = name.partition(":")
        events = sh.read_events(path, channel=column or None)
        live = monitor(channels=sorted(set(events.channels)) if column else None)
        alarms = live.update_many(events.times, events.channels)
        kinds = ", ".join(f"{count} {kind}" for kind, count in Counter(alarm.kind for alarm in alarms).items())
        count = len(events.times)
        print(f"  {Path(name).name:34}{count:8,} events {1000 * len(alarms) / count:5.2f}  {kinds}")
        print(f"    {live.goodness_of_fit.verdict}", flush=True)


def main() -> None:
    parts = {part.__name__: part for part in (quiet, changes, intervals, forecasts, fit)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of runs and of events")
    parser.add_argument("--files", nargs="+", default=[], help="recordings to count alarms on")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    if not arguments.parts and not arguments.files:
        parser.error(f"name a part ({', '.join(parts)}) or give --files")
    if arguments.files:
        real(arguments.files)
    for name in arguments.parts:
        parts[name](arguments.scale)


if __name__ == "__main__":
    main()
