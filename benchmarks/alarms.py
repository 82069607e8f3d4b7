"""What a monitor costs, beside the same identifier without one.

python benchmarks/alarms.py [--events 2e6]

Times are of one core. The targets are those of `streamhawk watch`, which runs a monitor for each key.
"""

import argparse
import time
from typing import Any

import numpy as np

import streamhawk as sh

FIXED = {"beta": 5.0, "order": 5}
# The name, the options, the events in one call, the share of the stream that is used, and the target.
CASES = [
    ("fixed, least squares", FIXED | {"loss": "least-squares"}, 50_000, 1.0, 2e6),
    ("fixed", FIXED, 50_000, 1.0, 2e6),
    ("automatic", {}, 50_000, 0.5, 2e5),
    ("automatic, chunks of 1,000", {}, 1000, 0.5, 2e5),
    ("automatic, one by one", {}, 1, 0.03, None),
    ("automatic, first 4,000 events", {}, 1000, 0.002, None),
]


def speed(learner: Any, times: np.ndarray, chunk: int) -> float:
    step = learner.update if chunk == 1 else learner.update_many
    parts = times.tolist() if chunk == 1 else np.split(times, range(chunk, len(times), chunk))
    start = time.process_time()
    for part in parts:
        step(part)
    return len(times) / (time.process_time() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=float, default=2e6)
    events = parser.parse_args().events
    times = sh.HawkesModel.exponential(1.0, [0.3, 0.3, 0.2], [2.0, 6.0, 16.0]).simulate(events / 5, seed=0)
    for name, options, chunk, share, target in CASES:
        identifiers = [sh.HawkesIdentifier(solve_every=None, **options) for _ in range(3)]
        sh.Monitor(identifiers[0]).update_many(times[:20_000])  # compiles
        used = times[: max(round(share * events), 4000)]
        alone, watched = speed(identifiers[1], used, chunk), speed(sh.Monitor(identifiers[2]), used, chunk)
        goal = f"; target {target:,.0f}" if target else ""
        print(f"{name:31}{watched:12,.0f} events/s, {watched / alone:.2g} x the identifier alone{goal}", flush=True)


if __name__ == "__main__":
    main()
