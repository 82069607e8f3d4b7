"""Many keys, through the real commands with no settings, start-up included. Linux only.

python benchmarks/keys.py small [--keys 2000]       keys of 500 events, beside one key of a million
python benchmarks/keys.py tiles RECORDING           fit --tiles 8x6 on a recording that is looped for 6 s
python benchmarks/keys.py watch [--keys 10000]      busy keys on TCP: the rate held, memory, fresh models and the stop
python benchmarks/keys.py memory [--keys 2000]      what a key of 200 events adds to fit and to watch
"""

import argparse
import json
import os
import re
import resource
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from live import scratch, watching

import streamhawk as sh
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.read import open_events
from streamhawk.live.service.keys import WATCH_LIMITS

RATIO = 0.5
PROCESS = sh.HawkesModel.exponential(5.0, [RATIO], [50.0])  # ten events a second


class Run(NamedTuple):
    seconds: float
    processor: float  # with that of its workers
    megabytes: float  # the peak of all its processes together
    records: list[dict]


def megabytes(pid: int) -> float:
    """Of a process and its children. A page that they share counts once."""
    try:
        own = int(re.findall(r"^Pss:\s+(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.MULTILINE)[0]) / 1000
        children = [
            int(child)
            for task in Path(f"/proc/{pid}/task").iterdir()
            for child in (task / "children").read_text().split()
        ]
    except (OSError, IndexError):
        return 0.0
    return own + sum(map(megabytes, children))


def fit(path: Path, *flags: str) -> Run:
    began, before, peak = time.perf_counter(), sum(os.times()[2:4]), 0.0
    with (out := path.with_suffix(".out")).open("w") as file:
        command = [sys.executable, "-m", "streamhawk", "fit", path, "--json", *flags]
        process = subprocess.Popen(command, stdout=file, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, megabytes(process.pid))
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.25)
    if process.returncode:
        sys.exit(f"{command} failed")
    records = [json.loads(line) for line in out.read_text().splitlines()]
    return Run(time.perf_counter() - began, sum(os.times()[2:4]) - before, peak, records)


def mixed(n_keys: int, n_events: int) -> tuple[np.ndarray, np.ndarray]:
    """The times and the keys of independent streams, in time order."""
    times = np.concatenate([PROCESS.simulate(n_events / 8 + 30, seed)[:n_events] for seed in range(n_keys)])
    order = np.argsort(times, kind="stable")
    return times[order].round(7), order // n_events


def table(folder: Path, n_keys: int, n_events: int) -> Path:
    rows = (f"{t},k{key}\n" for t, key in zip(*(column.tolist() for column in mixed(n_keys, n_events)), strict=True))
    (path := folder / f"{n_keys}x{n_events}.csv").write_text("t,key\n" + "".join(rows))
    return path


def small(n_keys: int) -> None:
    with scratch() as folder:
        fit(table(folder, 2, 5000), "--key", "key")  # so that compiling is not timed
        one, many = (fit(table(folder, *size), "--key", "key") for size in ((1, 10**6), (n_keys, 500)))
    for name, run in ("one key of 1,000,000", one), (f"{n_keys:,} keys of 500", many):
        ratio = np.median([record["branching_ratio"] for record in run.records])
        print(f"{name:22}{run.seconds:7.1f} s {run.processor:7.1f} CPU s {run.megabytes:6.0f} MB, ratio {ratio:.4f}")
    print(f"{many.seconds / one.seconds:.1f} times the time. Target for 2,000 keys: 5. The true ratio is {RATIO}.")


def tiles(recording: Path, seconds: float) -> None:
    import faery

    stream = faery.events_stream_from_file(recording)
    events = np.concatenate(list(stream))
    span = int(events["t"][-1] - events["t"][0]) + 1
    looped = np.tile(events, loops := max(round(seconds * 1e6 / span), 1))
    looped["t"] += np.repeat(np.arange(loops, dtype=np.uint64) * span, len(events))
    with scratch() as folder:
        size = open_events(recording, ReadOptions(tiles="1x1")).description.sensor
        faery.events_stream_from_array(looped, size).to_file(path := folder / "looped.raw", version="evt2")
        began = time.perf_counter()
        sum(map(len, faery.events_stream_from_file(path)))
        print(f"faery, decoding alone: {len(looped) / (time.perf_counter() - began) / 1e6:.1f} million events/s")
        for flags in "--pixels", "--tiles 8x6 --beta 1000 --order 5 --loss least-squares", "--tiles 8x6":
            run = fit(path, *flags.split())
            print(
                f"fit {flags}\n{run.seconds:6.1f} s {run.processor:6.1f} CPU s {run.megabytes:5.0f} MB, "
                f"{len(looped) / run.seconds / 1e6:.2f} million events/s, "
                f"{loops * span / 1e6 / run.seconds:.2f} of real time"
            )
        (once := folder / recording.name).write_bytes(recording.read_bytes())
        ratios = [record["branching_ratio"] for record in fit(once, "--tiles", "8x6").records]
    print(f"Target: real time. Played once, {sum(r >= 0.9 for r in ratios)} of {len(ratios)} tiles read 0.9 or more.")


def messages(n_keys: int, n_events: int, lot: int) -> Iterator[bytes]:
    """One event on a line, in lots."""
    times, keys = mixed(n_keys, n_events)
    for first in range(0, len(times), lot):
        pairs = zip(times[first : first + lot].tolist(), keys[first : first + lot].tolist(), strict=True)
        yield "".join(f'{{"key":"k{key}","t":{t}}}\n' for t, key in pairs).encode()


def watch(n_keys: int, seconds: float) -> None:
    """Each key gets ten events a second, or fewer where the service pushes back."""
    lots = list(messages(n_keys, round(10 * seconds), n_keys))
    with scratch() as folder, watching("tcp://127.0.0.1:0", folder) as service, service.connect() as line:
        began, before, peak = time.perf_counter(), service.processor_seconds(), 0.0

        def send() -> None:
            with suppress(OSError):
                for number, lot in enumerate(lots):
                    time.sleep(max(began + number / 10 - time.perf_counter(), 0))
                    line.sendall(lot)

        threading.Thread(target=send, daemon=True).start()
        while time.perf_counter() < began + seconds:
            time.sleep(1)
            peak = max(peak, megabytes(service.process.pid))
        n_events, cost = service.n_events(), service.processor_seconds() - before
        records = (folder / "out").read_text().splitlines()
        solved = {json.loads(record)["key"] for record in records[:-1] if record.startswith('{"type": "model"')}
        print(f"{n_keys:,} keys, offered {10 * n_keys:,} events/s for {seconds:g} s: took {n_events / seconds:,.0f}/s")
        print(f"  {cost:.0f} CPU s in the main process, {peak:.0f} MB, {len(solved):,} keys with a model", flush=True)
        began = time.perf_counter()
        service.process.terminate()
        try:
            service.process.wait(120)
            print(f"  stopped in {time.perf_counter() - began:.0f} s: {(folder / 'log').read_text().splitlines()[-1]}")
        except subprocess.TimeoutExpired:
            service.process.kill()
            print("  had not stopped after 120 s")
    print("Targets for 10,000 keys: all events, under 1,000 MB, every model within a minute, and a stop within 20 s.")


def memory(n_keys: int) -> None:
    """Pinned to one core, so that no worker joins one run and not the other. The service keeps few keys in memory.

    Caches fill over the first few hundred keys, so a small run overstates the cost.
    """
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    few, sizes = n_keys // 4, {"fit": [], "watch": []}
    with scratch() as folder:
        for count in few, n_keys:
            fit(table(folder, count, 200), "--key", "key")
            sizes["fit"].append(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1000)
        with (
            watching("tcp://127.0.0.1:0", folder, "--keys-in-memory", str(few // 2)) as service,
            service.connect() as line,
        ):
            for first, last in (0, few), (few, n_keys):
                for key in range(first, last):
                    times = PROCESS.simulate(60, key)[:200].tolist()
                    line.sendall(json.dumps({"key": f"k{key}", "t": times}).encode() + b"\n")
                while (folder / "out").read_text().count('{"type": "model"') < last:
                    time.sleep(1)
                sizes["watch"].append(service.megabytes())
            service.process.kill()
    for (name, (low, high)), kept in zip(sizes.items(), (0, WATCH_LIMITS.memory / 1e6), strict=True):
        each = (high - low) / (n_keys - few)
        print(
            f"{name}: {1000 * each:.1f} kB a key, so {kept + high + each * (100_000 - n_keys):,.0f} MB for 100,000 keys"
        )
    print("Target: 2,000 MB. A worker process adds 200 MB.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("which", choices=("small", "tiles", "watch", "memory"))
    parser.add_argument("recording", type=Path, nargs="?")
    parser.add_argument("--keys", type=int)
    parser.add_argument("--seconds", type=float)
    args = parser.parse_args()
    if args.which == "tiles":
        tiles(args.recording, args.seconds or 6.0)
    elif args.which == "watch":
        watch(args.keys or 10_000, args.seconds or 60.0)
    else:
        (small if args.which == "small" else memory)(args.keys or 2000)


if __name__ == "__main__":
    main()
