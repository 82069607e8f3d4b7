"""How networks are fitted, beside tick: time and memory by the number of channels, and the score on real data.

python benchmarks/networks.py [--events 1e6] [--fixed 2 8 32] [--automatic 2 8] [--neurons 3] [--data FOLDER] [--cpu]

Each channel excites itself and the next. With a fixed structure both libraries fit five functions for each link by
least squares. Each fit runs in a process of its own, whose peak of memory includes the imports and the events.
FOLDER holds purkinje_spikes.csv and tardis_binance_btcusdt.csv, or has them under files/.
"""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import peers
from peers import PAPER_ESTIMATOR, report, truth

import streamhawk as sh
from tests import neurons

Clock = Callable[[], float]
FIVE_DECAYS = (1.25, 2.5, 5.0, 10.0, 20.0)
# The file, its channel column and its clock's tick in seconds.
REAL = [("purkinje_spikes.csv", "unit", 1 / 15000), ("tardis_binance_btcusdt.csv", "side", 1e-3)]


def ring(size: int) -> list[list[Any]]:
    links = {0: truth.exponential(0.4, 5), 1: truth.gamma(0.3, 2, 0.15)}
    return [[links.get((target - source) % size) for source in range(size)] for target in range(size)]


def measure(method: str, size: int, count: int, clock: Clock) -> tuple[float, float, float]:
    """Return the seconds of one fit, the peak in MB, and the largest error in the adjacency."""
    kernels = ring(size)
    rate = size / (1 - truth.adjacency(kernels).sum(axis=1)[0])
    times, channels = (part[:count] for part in truth.simulate_network([1.0] * size, kernels, 1.1 * count / rate, 0))
    if method == "tick":
        streams = [times[channels == code] for code in range(size)]
        peers.tick_learner([streams[0][:100]], FIVE_DECAYS)
        start = clock()
        adjacency = peers.tick_learner(streams, FIVE_DECAYS).adjacency.sum(axis=2)
    else:
        options = PAPER_ESTIMATOR if method == "fixed" else {}
        sh.fit(times[:6000], channels=channels[:6000] % 2, **options)  # Compile the loops and load the solver.
        start = clock()
        adjacency = sh.fit(times, channels=channels, **options).adjacency
    return clock() - start, peers.peak_megabytes(), float(np.abs(adjacency - truth.adjacency(kernels)).max())


def row(method: str, size: int, count: int, clock: Clock, tick_seconds: float | None = None) -> float:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        seconds, peak, error = pool.submit(measure, method, size, count, clock).result()
    name = f"{size} channels, {method}"
    verdict = ("30 s, 1 GB", seconds < 30 and peak < 1024) if (method, size) == ("automatic", 8) else ()
    report(name, f"{seconds:.2f} s, {peak:.0f} MB, largest error {error:.3f}", *verdict)
    if tick_seconds:
        verdict = ("3", tick_seconds >= 3 * seconds) if size in (8, 32) else ()
        report(name, f"{tick_seconds / seconds:.1f} times faster than tick", *verdict)
    return seconds


def held_out(path: Path, column: str, tick: float, with_tick: bool) -> None:
    """Fit the first 70 % of the events, and score the rest. Everyone gets the same times, spread within the tick."""
    events = sh.read_events(path, channel=column)
    times = events.times + np.random.default_rng(0).uniform(0, tick, len(events.times))
    order = np.argsort(times)
    times, codes = times[order], np.unique(np.asarray(events.channels), return_inverse=True)[1][order]
    split = truth.split_time(times)
    seen, window = times <= split, {"start": split, "end": times[-1]}
    later = np.bincount(codes[~seen])
    poisson = later @ (np.log(later / (times[-1] - split)) - 1)

    def score(log_likelihood: float) -> float:
        return (log_likelihood - poisson) / later.sum()

    model = sh.fit(times[seen], channels=codes[seen], start=0, end=split)
    ours = score(model.log_likelihood(times, codes, **window))
    streams = [times[codes == code] for code in range(len(later))]
    apart = score(sum(sh.fit(own[own <= split], start=0, end=split).log_likelihood(own, **window) for own in streams))
    report(f"{path.name}, held out", f"{ours:.4f} per event above Poisson")
    report("  independent fits", f"{apart:.4f}", "below ours", ours > apart)
    if with_tick:
        ladder = peers.decay_ladder(times[seen], split)
        choices = [np.geomspace(ladder[0], ladder[-1], count) for count in (4, 7, 12)] + [ladder[2:-2:2]]
        fits = [peers.tick_exponentials(times[seen], split, decays, codes[seen]) for decays in choices]
        best = max(score(fit.log_likelihood(times, codes, **window)) for fit in fits)
        report("  tick, the best of four sets of decays", f"{best:.4f}", "not above ours", ours >= best)


def links(seeds: int) -> None:
    """20 neurons with 18 links, which also share a drive, burst and are refractory."""
    for simulate in (neurons.rate_neurons, neurons.integrate_and_fire):
        networks = map(simulate, range(100, 100 + seeds))
        scores = [
            neurons.matthews(sh.fit(own.times, channels=own.channels).adjacency > 0, own.links) for own in networks
        ]
        figure = ", ".join(f"{score:.2f}" for score in scores)
        report(f"Matthews correlation, {simulate.__name__}", figure, "0.8", min(scores) >= 0.8)


def main() -> None:
    parser = peers.arguments(__doc__)
    parser.add_argument("--events", type=float, default=1e6)
    parser.add_argument("--fixed", type=int, nargs="*", default=[2, 8, 32], help="numbers of channels")
    parser.add_argument("--automatic", type=int, nargs="*", default=[2, 8], help="numbers of channels")
    parser.add_argument("--neurons", type=int, default=0, metavar="SEEDS", help="also look for links between neurons")
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    count, with_tick = int(args.events), peers.installed("tick")
    report(f"{count:,} events", "measured", "target")
    for size in args.fixed:
        row("fixed", size, count, args.clock, row("tick", size, count, args.clock) if with_tick else None)
    for size in args.automatic:
        row("automatic", size, count, args.clock)
    if args.neurons:
        links(args.neurons)
    for name, column, tick in REAL if args.data else ():
        if path := next(args.data.rglob(name), None):
            held_out(path, column, tick, with_tick)
        else:
            print(f"{name} is not under {args.data}")


if __name__ == "__main__":
    main()
