"""How fast a large CSV is read beside pyarrow, and a log beside a CSV, and whether time and memory follow its length.

python benchmarks/reading.py [--rows 1e7] [--repeats 3]

Each table has a time and three other columns. streamhawk detects the dialect and the time, checks every row and
returns sorted times. pyarrow is timed twice: reading the file as it is, and told the one column to convert.
Each log is timed in CPU seconds against a CSV file of the same events and about the same size.
"""

import argparse
import string
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

import streamhawk as sh

# In a process of its own, so that the peak is that of the streaming alone.
STREAM = """
import sys
from streamhawk.formats.read import open_events
n_events = sum(map(len, open_events(sys.argv[1]).sorted_chunks()))
print(n_events, next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""
STAMPS: dict[str, Callable[[np.ndarray], pa.Array]] = {
    "seconds": lambda micros: pa.array(micros / 1e6),
    "epoch µs": lambda micros: pa.array(micros + 1_700_000_000 * 10**6),
    "ISO dates": lambda micros: pa.array(micros + 1_700_000_000 * 10**6, pa.timestamp("us")),
}
MESSAGES = ["link up", "session opened for user u01", "job 4 done in 3 s with status ok", "timer fired"]
LOGS = {
    "CSV": ("time,level,program,message\n", "{iso},INFO,app,{message}"),
    "Python": ("", "{iso} INFO app {message}"),
    "syslog": ("", "{iso:%b %e %T} box app[{id}]: {message}"),
    "access": ("", '10.0.0.{id} - - [{iso:%d/%b/%Y:%T} +0000] "GET /{id}" 200 {message}'),
}


def write_table(path: Path, stamps: str, n_rows: int) -> None:
    random = np.random.default_rng(0)
    table = {
        "id": np.arange(n_rows),
        "time": STAMPS[stamps](np.cumsum(random.integers(1, 20_000, n_rows))),
        "side": pc.take(["buy", "sell"], random.integers(0, 2, n_rows)),
        "price": random.integers(10_000, 20_000, n_rows) / 100,
    }
    pyarrow.csv.write_csv(pa.table(table), path, pyarrow.csv.WriteOptions(quoting_style="none"))


def write_lines(path: Path, header: str, line: str, n_rows: int) -> None:
    """Write events in a layout of ``LOGS``, a million at a time."""
    random, start = np.random.default_rng(0), 1_700_000_000_000
    with path.open("wb") as file:
        file.write(header.encode())
        for done in range(0, n_rows, 10**6):
            millis = start + np.cumsum(random.integers(1, 400, min(10**6, n_rows - done)))
            start = int(millis[-1])
            fields = {
                "iso": pa.array(millis, pa.timestamp("ms")),
                "id": pa.array(random.integers(1, 999, len(millis))),
                "message": pc.take(MESSAGES, random.integers(0, len(MESSAGES), len(millis))),
            }
            parts = []
            for text, name, spelling, _ in string.Formatter().parse(line + "\n"):
                parts.append(text)
                if spelling:
                    parts.append(pc.strftime(pa.array(millis // 1000, pa.timestamp("s")), spelling))
                elif name:
                    parts.append(fields[name].cast(pa.string()))
            file.write("".join(pc.binary_join_element_wise(*parts, "").to_pylist()).encode())


def compare_logs(path: Path, n_rows: int, repeats: int) -> None:
    print(f"\n{'layout':10} {'rows':>11} {'size':>8} {'CPU':>8} {'ns/byte':>8} {'ratio':>6}  streamed")
    of_csv = None
    for name, (header, line) in LOGS.items():
        write_lines(path, header, line, n_rows)
        seconds = min(timeit.repeat(lambda: sh.read_events(path), timer=time.process_time, repeat=repeats, number=1))
        size = path.stat().st_size
        of_csv = of_csv or seconds / size
        print(
            f"{name:10} {n_rows:11,} {size / 1e6:5.0f} MB {seconds:6.2f} s {seconds / size * 1e9:8.1f}"
            f" {seconds / size / of_csv:6.2f}  {streaming_peak(path, n_rows):>8}",
            flush=True,
        )
    print("Target: a log takes at most three times as long as a CSV file of its size, in flat memory.")


def best_times(path: Path, n_rows: int, repeats: int) -> np.ndarray:
    """Time the three readers in turn, so that a busy moment does not fall on one of them alone."""
    one_column = pyarrow.csv.ConvertOptions(include_columns=["time"])
    readers = (
        sh.read_events,
        pyarrow.csv.read_csv,
        lambda path: pyarrow.csv.read_csv(path, convert_options=one_column),
    )
    seconds = np.empty((repeats, len(readers)))
    for repeat, reader in np.ndindex(seconds.shape):
        start = time.perf_counter()
        n_read = len(readers[reader](path))
        seconds[repeat, reader] = time.perf_counter() - start
        assert n_read == n_rows
    return seconds.min(axis=0)


def streaming_peak(path: Path, n_rows: int) -> str:
    if sys.platform != "linux":
        return "-"
    n_events, kilobytes = map(int, subprocess.check_output([sys.executable, "-c", STREAM, path]).split())
    assert n_events == n_rows
    return f"{kilobytes / 1024:.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", type=float, default=1e7, help="rows of the larger table; the smaller has a tenth")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()

    print(
        f"{'stamps':10} {'rows':>11} {'streamhawk':>10} {'ns/row':>7}   pyarrow (ratio)  one column (ratio)  streamed"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "events.csv")
        for stamps in STAMPS:
            for n_rows in (int(args.rows) // 10, int(args.rows)):
                write_table(path, stamps, n_rows)
                ours, whole, one = best_times(path, n_rows, args.repeats)
                print(
                    f"{stamps:10} {n_rows:11,} {ours:8.3f} s {ours / n_rows * 1e9:7.0f}"
                    f"   {whole:6.3f} s ({ours / whole:.2f})  {one:9.3f} s ({ours / one:.2f})"
                    f"  {streaming_peak(path, n_rows):>8}",
                    flush=True,
                )
        print("Targets: a ratio of at most 1.5, and neither ns/row nor the streamed peak growing with the rows.")
        compare_logs(path, int(args.rows), args.repeats)


if __name__ == "__main__":
    main()
