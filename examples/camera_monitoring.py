"""Find the part of an event camera that misbehaves.

python examples/camera_monitoring.py [--seed 0] [--save sensor.npy]

A simulated 128x96 sensor watches a steady scene. Then a pixel turns hot, a light starts to flicker and a region goes
dead. Each of its 4x3 tiles has a monitor, which is told nothing about the faults.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

import streamhawk as sh

WIDTH, HEIGHT, TILE = 128, 96, 32
SECONDS = 6.0
EVENT = np.dtype([("t", "i8"), ("x", "u2"), ("y", "u2"), ("p", "?")])

# When each fault starts, and its pixels as x, y, width and height.
FAULTS = {
    "hot pixel": (3.0, (20, 70, 1, 1)),
    "flickering light": (4.0, (100, 8, 16, 16)),
    "dead region": (5.0, (64, 32, 32, 32)),
}


def scatter(times: np.ndarray, box: tuple[int, int, int, int], random: np.random.Generator) -> np.ndarray:
    """Give each time a pixel inside the box, and stamp it in microseconds as a camera does."""
    x, y, width, height = box
    events = np.empty(len(times), EVENT)
    events["t"], events["p"] = times * 1e6, random.integers(0, 2, len(times))
    events["x"], events["y"] = x + random.integers(0, width, len(times)), y + random.integers(0, height, len(times))
    return events


def simulate(seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    parts = []
    for x, y in np.ndindex(WIDTH // TILE, HEIGHT // TILE):
        # An edge that crosses a pixel fires its neighbours within milliseconds. No two tiles are alike.
        scene = sh.HawkesModel.exponential(random.uniform(300, 600), [random.uniform(0.3, 0.6)], [500.0])
        times = scene.simulate(SECONDS, seed=int(random.integers(2**32)))
        parts.append(scatter(times, (x * TILE, y * TILE, TILE, TILE), random))

    start, box = FAULTS["hot pixel"]  # it fires again as soon as its refractory time is over
    times = start + np.cumsum(random.normal(500e-6, 50e-6, round((SECONDS - start) / 500e-6)))
    parts.append(scatter(times[times < SECONDS], box, random))

    start, box = FAULTS["flickering light"]  # on 50 Hz mains, it flashes 100 times a second
    flashes = np.arange(start, SECONDS - 0.005, 0.01)
    times = np.repeat(flashes, random.poisson(20, len(flashes)))
    parts.append(scatter(times + random.exponential(200e-6, len(times)), box, random))

    events = np.sort(np.concatenate(parts), order="t")
    start, (x, y, width, height) = FAULTS["dead region"]
    is_inside = (events["x"] >= x) & (events["x"] < x + width) & (events["y"] >= y) & (events["y"] < y + height)
    return events[~(is_inside & (events["t"] >= start * 1e6))]


def watch(recording: np.ndarray) -> Iterator[tuple[str, Any]]:
    """Yield each alarm with its tile, feeding the events a tenth of a second at a time, as a driver would."""
    events = sh.read_events(recording, tiles=f"{WIDTH // TILE}x{HEIGHT // TILE}", sensor=f"{WIDTH}x{HEIGHT}")
    times = events.origin + events.times
    monitors: dict[str, sh.Monitor] = defaultdict(
        lambda: sh.Monitor(sh.HawkesIdentifier(beta=500, order=3, solve_every=None), false_alarm=1e-8)
    )
    cuts = np.searchsorted(times, np.arange(0.1, times[-1], 0.1))
    for stamps, tiles in zip(np.split(times, cuts), np.split(events.keys, cuts), strict=True):
        for tile in sorted({*monitors, *tiles.tolist()}):
            alarms = monitors[tile].update_many(stamps[tiles == tile])
            # All tiles share one clock, so the others' events show how long a dead one has been silent.
            alarms += monitors[tile].advance(stamps[-1])
            yield from ((tile, alarm) for alarm in alarms)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", metavar="FILE.npy", help="also save the events, for `streamhawk fit` or `watch`")
    args = parser.parse_args()

    recording = simulate(args.seed)
    if args.save:
        np.save(args.save, recording)
    print(f"{len(recording):,} events in {SECONDS:g} s. Injected:")
    for name, (start, (x, y, _, _)) in FAULTS.items():
        print(f"  {start:.3f} s  tile-x{x // TILE}-y{y // TILE}  {name}")
    print("Alarms:")
    for tile, alarm in watch(recording):
        print(f"  {alarm.time:.3f} s  {tile}  {alarm.kind}: {alarm.message}")


if __name__ == "__main__":
    main()
