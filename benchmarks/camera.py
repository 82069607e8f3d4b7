"""How fast a camera's recording is learned, tile by tile, beside the time that it took to record.

python benchmarks/camera.py RECORDING [--tiles 8x6] [--beta 1000] [--order 5] [--loops 20] [--repeats 3] [--only fixed]

"fit" is the work of `streamhawk fit RECORDING --tiles 8x6`: decoding, tiling, a monitor for each tile and a certified
solve, on every core. "identifiers" leaves out the monitors, and faery only decodes. A real-time factor above 1 is
faster than the camera.

Starting and solving 48 models costs the same for any length of recording, and rules a short one. So each run is also
timed without its last solves, and the recording is also played in a loop, decoded anew each time.
"""

import argparse
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import faery
import numpy as np

import streamhawk as sh
from streamhawk.core.threads import one_thread
from streamhawk.formats.chunk import Chunk, split_by_key
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.read import open_events
from streamhawk.formats.source import EventSource
from streamhawk.live.recording import fit_source


class Looped(EventSource):
    """A recording of ``span`` seconds, played again and again on one clock."""

    def __init__(self, path: Path, tiles: str, span: float, loops: int) -> None:
        self._open = partial(open_events, path, ReadOptions(tiles=tiles))
        self.shifts = np.timedelta64(round(span * 1e6) + 1, "us") * np.arange(loops)
        super().__init__(self._open().description)

    def chunks(self) -> Iterator[Chunk]:
        for shift in self.shifts:
            yield from (replace(chunk, times=chunk.times + shift) for chunk in self._open().chunks())


# Each of these returns the moment at which it had taken in the last event.


def faery_alone(path: Path, source: Looped) -> float:
    for _ in source.shifts:
        sum(map(len, faery.events_stream_from_file(path)))
    return time.perf_counter()


def decode(source: EventSource) -> float:
    for chunk in source.chunks():
        list(split_by_key(chunk))
    return time.perf_counter()


def identifiers(source: EventSource, **options: Any) -> float:
    tiles: dict[str | None, sh.HawkesIdentifier] = defaultdict(lambda: sh.HawkesIdentifier(solve_every=None, **options))
    with one_thread(), ThreadPoolExecutor(os.cpu_count()) as pool:
        learning: list[Any] = []
        for chunk in source.chunks():
            parts = list(split_by_key(chunk))
            for job in learning:
                job.result()
            learning = [pool.submit(tiles[key].update_many, part.times) for key, part in parts]
        for job in learning:
            job.result()
    learned = time.perf_counter()
    for identifier in tiles.values():
        with suppress(sh.NotEnoughEventsError):
            identifier.solve()
    return learned


def fit(source: EventSource, **options: Any) -> float:
    last_heard = {}
    fit_source(source, options, progress=lambda step, share: last_heard.update({step: time.perf_counter()}))
    return last_heard["learning"]


def timed(work: Callable[[EventSource], float], source: EventSource) -> tuple[float, float, float]:
    """Return the seconds in all, until the last event was taken in, and of the processor."""
    start, processor = time.perf_counter(), time.process_time()
    learned = work(source)
    return time.perf_counter() - start, learned - start, time.process_time() - processor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recording", type=Path)
    parser.add_argument("--tiles", default="8x6")
    parser.add_argument("--beta", type=float, default=1000.0, help="the fixed Laguerre rate, per second")
    parser.add_argument("--order", type=int, default=5)
    parser.add_argument("--loops", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=3, help="take the best of so many runs, if they are under 5 s")
    parser.add_argument("--only", default="", help="run only the rows with this word in their name")
    args = parser.parse_args()

    events = sh.read_events(args.recording)
    span = events.times[-1]
    print(
        f"{args.recording.name}: {len(events):,} events in {span:.4f} s ({len(events) / span / 1e6:.2f} million/s), "
        f"{args.tiles} tiles, {os.cpu_count()} cores"
    )
    fixed = {"beta": args.beta, "order": args.order}
    runs = {
        "faery, decoding alone": partial(faery_alone, args.recording),
        "decoding and tiling": decode,
        "identifiers, fixed, least squares": partial(identifiers, **fixed, loss="least-squares"),
        "identifiers, fixed, likelihood": partial(identifiers, **fixed),
        "fit, fixed, least squares": partial(fit, **fixed, loss="least-squares"),
        "fit, fixed, likelihood": partial(fit, **fixed),
        "fit, automatic": fit,
    }
    print(
        f"{'':34} {'loops':>5} {'seconds':>8} {'CPU s':>7} {'million/s':>10} {'× real time':>12} {'before solving':>15}"
    )
    for name, work in runs.items():
        if args.only not in name:
            continue
        work(Looped(args.recording, "1x1", span, 1))  # loads the compiled code and the solver
        for loops in sorted({1, min(args.loops, 5) if "automatic" in name else args.loops}):
            results = [timed(work, Looped(args.recording, args.tiles, span, loops))]
            while len(results) < args.repeats and results[0][0] < 5:
                results.append(timed(work, Looped(args.recording, args.tiles, span, loops)))
            total, learning, processor = min(results)
            print(
                f"{name:34} {loops:5} {total:8.3f} {processor:7.3f} {loops * len(events) / total / 1e6:10.2f} "
                f"{loops * span / total:12.3g} {loops * span / learning:15.3g}",
                flush=True,
            )
    print("Target: above 1 × real time with fixed β and order.")


if __name__ == "__main__":
    main()
