"""The river estimators, one event at a time, beside river's HalfSpaceTrees.

python benchmarks/river_speed.py [--events 3e5]

Every estimator starts fresh, and scores or transforms each event before it learns it. HalfSpaceTrees is given the gap
since the last event, scaled to [0, 1].
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from river import anomaly

import streamhawk as sh
from streamhawk.river import HawkesAnomaly, HawkesDrift, HawkesFeatures

TARGET = 300_000


def speed(rows: list[Any], *steps: Callable[[Any], Any]) -> float:
    start = time.process_time()
    for row in rows:
        for step in steps:
            step(row)
    return len(rows) / (time.process_time() - start)


def measure(times: np.ndarray) -> dict[str, float]:
    rows = [{"t": t} for t in times.tolist()]
    gaps = [{"gap": gap} for gap in (-np.expm1(-np.diff(times[:50_000]))).tolist()]
    trees = anomaly.HalfSpaceTrees(seed=0)
    found = {"HalfSpaceTrees": speed(gaps, trees.score_one, trees.learn_one)}
    for name, options in {"": {}, ", fixed beta and order": {"beta": 5.0, "order": 3}}.items():
        detector, features = HawkesAnomaly(**options), HawkesFeatures(**options)
        found[f"HawkesAnomaly{name}"] = speed(rows, detector.score_one, detector.learn_one)
        found[f"HawkesFeatures{name}"] = speed(rows, features.transform_one, features.learn_one)
    found["Monitor.update"] = speed(times.tolist(), sh.Monitor().update)
    return found | {"HawkesDrift": speed(times.tolist(), HawkesDrift().update)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=float, default=3e5)
    paper = sh.HawkesModel.exponential(1.0, [0.3, 0.3, 0.2], [2.0, 6.0, 16.0])
    times = paper.simulate(parser.parse_args().events / 5, seed=0)
    measure(times[:6000])  # compiles
    found = measure(times)
    print(f"{len(times):,} events; the target is {TARGET:,} events/s")
    for name, value in found.items():
        print(f"{name:38}{value:10,.0f} events/s {value / found['HalfSpaceTrees']:5.1f} x HalfSpaceTrees")


if __name__ == "__main__":
    main()
