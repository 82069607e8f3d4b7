"""What `fit --pixels` finds among faults put into real recordings, and its speed and memory at 1280x720.

python benchmarks/pixels.py RECORDING... [--seconds 6]

A short recording is played again and again, in two ways. "Repeated" keeps each event on its pixel. "Panned" shifts
each playing by a random number of pixels, so that the motion covers the whole sensor, and leaves out the sensor's own
faults: the pixels that are named in the recording as it is. 34 hot pixels fire at random, 200 to 5,000 times a
second. 33 flicker at 50 to 500 Hz. 33 dead ones lose their events: they are drawn from where each of 3x3 pixels had
at least 20. "Others" are the pixels named beside these 100, with the sensor's own.
"""

import argparse
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import faery
import numpy as np
from scipy.ndimage import minimum_filter

from streamhawk.analysis.pixels.check import Health, PixelCheck
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.read import open_events

Piece = tuple[np.ndarray, np.ndarray]  # seconds, and 2 * pixel + polarity
_MOST_EVENTS = 40_000_000


def load(path: Path) -> tuple[np.ndarray, tuple[int, int]]:
    events = np.concatenate(list(faery.events_stream_from_file(path)))
    return events, open_events(path, ReadOptions(pixels=True)).description.sensor


def played(events: np.ndarray, size: tuple[int, int], loops: int, panned: bool) -> Iterator[Piece]:
    random, seconds = np.random.default_rng(0), (events["t"] - events["t"][0]) / 1e6
    for loop in range(loops):
        x, y = (
            (events[axis] + panned * random.integers(n, dtype=np.int64)) % n for axis, n in zip("xy", size, strict=True)
        )
        yield seconds + loop * seconds[-1], (2 * (y * size[0] + x) + events["on"]).astype(np.uint32)


def with_faults(pieces: list[Piece], size: tuple[int, int]) -> tuple[list[Piece], dict[int, str]]:
    random, end, n_pixels = np.random.default_rng(1), pieces[-1][0][-1], size[0] * size[1]
    counts = sum(np.bincount(codes >> 1, minlength=n_pixels) for _, codes in pieces)
    dead = random.permutation(np.flatnonzero(minimum_filter(counts.reshape(size[::-1]), 3) >= 20))[:33]
    others = random.choice(np.setdiff1d(np.arange(n_pixels), dead), 67, replace=False)
    added = []
    for pixel, rate in zip(others[:34], np.geomspace(200, 5000, 34), strict=True):
        times = random.uniform(0, end, random.poisson(rate * end))
        added.append((times, 2 * pixel + random.integers(2, size=len(times))))
    for pixel, frequency in zip(others[34:], np.geomspace(50, 500, 33), strict=True):
        halves = np.arange(int(2 * frequency * end))
        added.append(((halves + random.normal(0.5, 0.05, len(halves))) / (2 * frequency), 2 * pixel + halves % 2))
    extra_times, extra_codes = map(np.concatenate, zip(*added, strict=True))
    faulty = []
    for times, codes in pieces:
        kept, within = ~np.isin(codes >> 1, dead), (extra_times >= times[0]) & (extra_times < times[-1])
        order = np.argsort(joined := np.append(times[kept], extra_times[within]), kind="stable")
        faulty.append((joined[order], np.append(codes[kept], extra_codes[within]).astype(np.uint32)[order]))
    kinds = ["dead"] * len(dead) + ["hot"] * 34 + ["flicker"] * 33
    return faulty, dict(zip([*dead.tolist(), *others.tolist()], kinds, strict=True))


def checked(pieces: Iterator[Piece] | list[Piece], size: tuple[int, int]) -> Health:
    check = PixelCheck((0, 0), np.zeros(size[::-1], np.bool_))
    for piece in pieces:
        check.update(*piece)
    check.conclude()
    return check.health()


def detection(path: Path, seconds: float) -> None:
    events, size = load(path)
    span, n_pixels = (events["t"][-1] - events["t"][0]) / 1e6, size[0] * size[1]
    loops = max(1, min(round(seconds / span), _MOST_EVENTS // len(events)))
    own = [fault.y * size[0] + fault.x for fault in checked(played(events, size, 1, False), size).faults]
    healthy = events[~np.isin(events["y"].astype(np.int64) * size[0] + events["x"], own)]
    for name, n, panned in ("once", 1, False), ("repeated", loops, False), ("panned", loops, True):
        pieces, truth = with_faults(list(played(healthy if panned else events, size, n, panned)), size)
        found = {fault.y * size[0] + fault.x: fault.kind for fault in checked(pieces, size).faults}
        right = [kind for pixel, kind in truth.items() if found.get(pixel) == kind]
        shares = (f"{right.count(kind)}/{list(truth.values()).count(kind)}" for kind in ("hot", "flicker", "dead"))
        others = [kind for pixel, kind in found.items() if pixel not in truth]
        print(
            f"{path.name:24} {name:9} {n * span:7.3f}",
            *(f"{share:>8}" for share in shares),
            f"{len(found.keys() & truth.keys()):6} {len(others) / n_pixels:9.4%}",
            f"({len(others)}: {len(found.keys() & own)} the sensor's own, {others.count('dead')} dead)",
            flush=True,
        )


def cost(path: Path) -> None:
    events, size = load(path)[0], (1280, 720)
    pieces, _ = with_faults(list(played(events, size, _MOST_EVENTS // len(events), True)), size)
    n_events, start = sum(len(codes) for _, codes in pieces), time.process_time()
    checked(pieces, size)
    middle = time.process_time()
    counts = np.zeros(2 * size[0] * size[1], np.int64)
    for _, codes in pieces:
        np.add.at(counts, codes, 1)
    rates = n_events / (middle - start) / 1e6, n_events / (time.process_time() - middle) / 1e6
    # The state is largest after 511 windows, of a second each.
    tracemalloc.start()
    checked(((times + 2 * i, codes) for i in range(515) for times, codes in [pieces[i % len(pieces)]]), size)
    print(f"At 1280x720: {rates[0]:.1f} million events/s on one core, where NumPy only counts {rates[1]:.1f} million.")
    print(f"Peak memory: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recordings", type=Path, nargs="+")
    parser.add_argument("--seconds", type=float, default=6.0, help="how long each recording is played")
    args = parser.parse_args()
    print(f"{'':34} {'seconds':>7} {'hot':>8} {'flicker':>8} {'dead':>8} {'named':>6} {'others':>9}")
    for path in args.recordings:
        detection(path, args.seconds)
    cost(args.recordings[0])
    print("Targets: 95 named, under 0.05% of the others, 5 million events/s and 300 MB.")


if __name__ == "__main__":
    main()
