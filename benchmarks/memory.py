"""Whether memory follows the length of a stream: the peak of a process, and the size of a checkpoint.

python benchmarks/memory.py [--events 1e8] [--only paper|automatic] [--cpu]

One stretch of the paper's process is streamed again and again, later each time, with periodic solves. The peak
includes the imports. tick needs every event at once, so it is shown at two lengths only. Linux only.
"""

import pickle
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import peers
from peers import report

import streamhawk as sh

STRETCH = 100_000
STRUCTURES = {"paper": peers.PAPER_ESTIMATOR, "automatic": {}}


def stream(name: str, total: int, clock: Callable[[], float]) -> None:
    times, live = peers.paper_stream(STRETCH), sh.HawkesIdentifier(**STRUCTURES[name])
    sh.fit(peers.truth.DELAYED.simulate(400, 0), **peers.PAPER_ESTIMATOR)  # Load the solver, which is imported late.
    start, peaks, sizes = clock(), {}, []
    for count in range(STRETCH, total + 1, STRETCH):
        live.update_many(times + (count // STRETCH - 1) * times[-1])
        if np.log10(count).is_integer() or count + STRETCH > total:
            sizes.append(len(pickle.dumps(live)) / 1000)
            peak = peaks[count] = peers.peak_megabytes()
            report(
                f"{name}, {count:,} events", f"peak {peak:.1f} MB, state {sizes[-1]:.1f} kB, {clock() - start:.1f} s"
            )
    growth = peak / peaks.get(10**6, peak)
    report(f"{name}, peak against that at 1,000,000", f"{growth:.3f} times", "1.02", growth <= 1.02)
    report(f"{name}, largest state", f"{max(sizes):.1f} kB", "512 kB", max(sizes) < 512)
    report(
        f"{name}, last state against the first", f"{sizes[-1] / sizes[0]:.3f} times", "1.1", sizes[-1] <= 1.1 * sizes[0]
    )


def batch(count: int) -> None:
    stretch = peers.paper_stream(STRETCH)
    times = (stretch + np.arange(count // STRETCH)[:, None] * stretch[-1]).ravel()
    peers.tick_learner([times], peers.SEVEN_DECAYS)
    report(f"tick, {count:,} events", f"peak {peers.peak_megabytes():.1f} MB")


def alone(job: Callable[..., None], *arguments: Any) -> None:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pool.submit(job, *arguments).result()


def main() -> None:
    parser = peers.arguments(__doc__)
    parser.add_argument("--events", type=float, default=1e8)
    parser.add_argument("--only", choices=list(STRUCTURES))
    args = parser.parse_args()
    total = max(int(args.events), STRETCH)
    report("", "measured", "target")
    for name in [args.only] if args.only else STRUCTURES:
        sh.fit(peers.paper_stream(20_000), **STRUCTURES[name])  # Compile here, or the compiler would set the peak.
        alone(stream, name, total, args.clock)
    for count in sorted({min(total, 10**6), min(total, 10**7)}) if peers.installed("tick") else ():
        alone(batch, count)


if __name__ == "__main__":
    main()
