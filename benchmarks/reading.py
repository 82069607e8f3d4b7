"""How fast a large CSV is read, beside pyarrow, and whether time and memory follow its length.

python benchmarks/reading.py [--rows 1e7] [--repeats 3]

Each table has a time and three other columns. streamhawk detects the dialect and the time, checks every row and
returns sorted times. pyarrow is timed twice: reading the file as it is, and told the one column to convert.
"""

import argparse
import subprocess
import sys
import tempfile
import time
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


def write_table(path: Path, stamps: str, n_rows: int) -> None:
    random = np.random.default_rng(0)
    table = {
        "id": np.arange(n_rows),
        "time": STAMPS[stamps](np.cumsum(random.integers(1, 20_000, n_rows))),
        "side": pc.take(["buy", "sell"], random.integers(0, 2, n_rows)),
        "price": random.integers(10_000, 20_000, n_rows) / 100,
    }
    pyarrow.csv.write_csv(pa.table(table), path, pyarrow.csv.WriteOptions(quoting_style="none"))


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
    print("Targets: a ratio of at most 1.5, and neither ns/row nor the streamed peak of memory growing with the rows.")


if __name__ == "__main__":
    main()
