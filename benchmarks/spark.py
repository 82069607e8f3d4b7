"""What keyed streams cost on Spark, beside a single process, and the sizing table. Prints Markdown. Linux only.

    python benchmarks/spark.py                                                       beta and order fixed
    python benchmarks/spark.py --keys 100 --cores 1 --options '{"alarms": true}'     no settings, with alarms

Every contender reads the same Parquet files, one for each micro-batch, and is pinned to its cores, JVM included.
The costs are differences between micro-batches:

    start    many events for each key, and a solve; it pays for warming up, and is left out of the costs
    events   many events for each key; this gives the rate
    empty    one event, so what any micro-batch costs
    visit    a few events for each key: on Spark, each state is loaded, reported on and stored
    solve    a few events for each key, and a solve
    long     a great many events for a few keys; young keys would overstate an event's cost, as they often refit
"""

import argparse
import json
import multiprocessing
import os
import pickle
import sys
import tempfile
import textwrap
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamhawk as sh

PROCESS = sh.HawkesModel.exponential(1.0, [0.3, 0.3, 0.2], [2, 6, 16])
FEW, MANY, LONG, LONG_KEYS = 5, 1000, 500_000, 4
# The events of each key, and the keys that have any: None for all.
BATCHES = {
    "start": (MANY, None),
    "events": (MANY, None),
    "empty": (1, 1),
    "visit": (FEW, None),
    "solve": (FEW, None),
    "long": (LONG, LONG_KEYS),
}
# A key with no model is always solved. This makes the next solve fall due in the micro-batch "solve".
SOLVE_EVERY = MANY + 2 * FEW
FLEETS = [(1_000, 1e4), (1_000, 1e6), (10_000, 1e6), (100_000, 1e6), (100_000, 1e7), (100_000, 1e8)]
TRIGGER = 60
TOLERANCE = 1e-5


@dataclass
class Run:
    seconds: dict[str, float]
    models: dict[str, tuple[int, float, float]]
    state_bytes: float

    @property
    def rate(self) -> float:
        return len(self.models) * MANY / self.seconds["events"]

    def costs(self) -> tuple[float, float, float]:
        """Seconds for an event, for a visit to a key, and for a solve."""
        keys, (empty, visit, solve, long) = len(self.models), map(self.seconds.get, ("empty", "visit", "solve", "long"))
        return (long - empty) / (LONG * LONG_KEYS), (visit - empty) / keys, (solve - visit) / keys

    def busy_cores(self, keys: int, rate: float) -> float:
        event, visit, solve = self.costs()
        return rate * event + (self.seconds["empty"] + keys * (visit + solve)) / TRIGGER

    def difference(self, other: "Run") -> float:
        return float(np.abs([np.subtract(self.models[key], model) for key, model in other.models.items()]).max())


def write_batches(folder: Path, n_keys: int) -> None:
    """In each file the keys are interleaved, as they would arrive."""
    parts = []
    for key in range(n_keys):
        edges = np.cumsum([size * (key < (keys or n_keys)) for size, keys in BATCHES.values()])
        # The process has 5 events in a unit of time, on average.
        parts.append(np.split(PROCESS.simulate(edges[-1] / 4 + 500, seed=key), edges))
    names = pa.array([f"sensor{key}" for key in range(n_keys)])
    for number, (name, (size, _)) in enumerate(BATCHES.items()):
        times = np.concatenate([part[number] for part in parts])
        order = np.argsort(times)
        pq.write_table(pa.table({"key": names.take(order // size), "t": times[order]}), folder / name)
        # Spark takes files in the order of their modification times.
        os.utime(folder / name, (number + 1, number + 1))


def single_process(folder: Path, options: dict[str, Any]) -> Run:
    """The identifiers stay in memory, so that a visit costs only the call."""
    alarms = options.pop("alarms", False)
    learners, identifiers, seconds = {}, {}, {}
    for name in BATCHES:
        began = time.perf_counter()
        table = pq.read_table(folder / name, read_dictionary=["key"], use_threads=False)
        keys = table["key"].combine_chunks()
        codes = keys.indices.to_numpy()
        grouped = table["t"].to_numpy()[np.argsort(codes, kind="stable")]
        parts = np.split(grouped, np.cumsum(np.bincount(codes))[:-1])
        for key, times in zip(keys.dictionary.to_pylist(), parts, strict=True):
            if key not in learners:
                identifiers[key] = sh.HawkesIdentifier(solve_every=None, **options)
                learners[key] = sh.Monitor(identifiers[key]) if alarms else identifiers[key]
            learners[key].update_many(np.sort(times))
            if name in ("start", "solve", "long"):
                identifiers[key].solve()
        seconds[name] = time.perf_counter() - began
    models = {key: (one.n_events, one.model.baseline, one.model.branching_ratio) for key, one in identifiers.items()}
    return Run(seconds, models, float(np.mean([len(pickle.dumps(learner)) for learner in learners.values()])))


def on_spark(folder: Path, options: dict[str, Any]) -> Run:
    from pyspark.sql import DataFrame, SparkSession

    from streamhawk.spark import identify

    cores = len(os.sched_getaffinity(0))
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    store = "spark.sql.streaming.stateStore"
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "2g",
        # In a run this short, the optimising compiler would take its share of the cores in every micro-batch.
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
        "spark.sql.shuffle.partitions": "2",
        f"{store}.providerClass": "org.apache.spark.sql.execution.streaming.state.RocksDBStateStoreProvider",
        f"{store}.rocksdb.changelogCheckpointing.enabled": "true",
    }
    models = {}

    def keep(batch: DataFrame, _: int) -> None:
        models.update((row.key, (row.n_events, row.baseline, row.branching_ratio)) for row in batch.collect())

    with (
        tempfile.TemporaryDirectory() as root,
        SparkSession.builder.master(f"local[{cores}]").config(map=settings).getOrCreate() as spark,
    ):
        events = spark.readStream.schema("key string, t double").option("maxFilesPerTrigger", 1).parquet(str(folder))
        writer = identify(events, solve_every=SOLVE_EVERY, **options).writeStream.foreachBatch(keep)
        query = writer.option("checkpointLocation", root).trigger(availableNow=True).start()
        query.awaitTermination()
        seconds = [progress["durationMs"]["triggerExecution"] / 1e3 for progress in query.recentProgress]
        version = list(BATCHES).index("solve") + 1
        written = sum(path.stat().st_size for path in Path(root).glob(f"state/0/*/{version}*.changelog"))
    return Run(dict(zip(BATCHES, seconds, strict=True)), models, written / len(models))


def pinned(cores: list[int], contender: Any, *arguments: Any) -> Run:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, initializer=os.sched_setaffinity, initargs=(0, cores)) as pool:
        run = pool.submit(contender, *arguments).result()
    taken = ", ".join(f"{name} {seconds:.2f} s" for name, seconds in run.seconds.items())
    print(f"{contender.__name__}, cores {cores}: {taken}", file=sys.stderr)
    return run


def print_table(caption: str, rows: list[dict[str, str]]) -> None:
    print(f"{textwrap.fill(caption, 120)}\n")
    for cells in [rows[0], ["---:"] * len(rows[0]), *(row.values() for row in rows)]:
        print(f"| {' | '.join(cells)} |")
    print()


def rounded(value: float) -> str:
    """Two significant digits."""
    return f"{float(f'{value:.2g}'):,.10g}"


def print_rates(single: Run, spark: dict[int, Run], options: dict[str, Any]) -> None:
    runs = {"One process": single} | {f"Spark, {n} core{'s' * (n > 1)}": run for n, run in spark.items()}
    print_table(
        f"{len(single.models):,} keys with `{json.dumps(options)}`, in a micro-batch of {MANY:,} events for each key. "
        "The one process is a plain loop over identifiers in memory, which stores nothing and parses no messages. "
        "Spark uses RocksDB, and a JVM without its optimising compiler, which a run this short would not repay.",
        [
            {
                "": name,
                "Events/s": rounded(run.rate),
                "Ratio to one process": rounded(run.rate / single.rate),
                f"Largest difference in a model (target: under {TOLERANCE:g})": f"{run.difference(single):.1g}",
            }
            for name, run in runs.items()
        ],
    )


def print_sizing(single: Run, spark: Run) -> None:
    print_table(
        "The costs on one core. Spark pays for a visit in each micro-batch that has an event for the key. Its state "
        "is what the checkpoint folder is sent, compressed, at each visit.",
        [
            {
                "": name,
                "Event, µs": rounded(run.costs()[0] * 1e6),
                "Visit to a key, ms": rounded(run.costs()[1] * 1e3),
                "Solve, ms": rounded(run.costs()[2] * 1e3),
                "Micro-batch, ms": rounded(run.seconds["empty"] * 1e3),
                "State of a key, kB": rounded(run.state_bytes / 1e3),
            }
            for name, run in {"One process": single, "Spark": spark}.items()
        ],
    )
    print_table(
        f"**An extrapolation** from those costs, with every key visited and solved once in {TRIGGER} s. It leaves out "
        "the network, the parsing of messages and any headroom. One process can keep up only below 1 core.",
        [
            {
                "Keys": f"{keys:,}",
                "Events/s": f"{rate:,.0f}",
                "Cores without Spark": rounded(single.busy_cores(keys, rate)),
                "Cores on Spark": rounded(spark.busy_cores(keys, rate)),
                "State, GB": rounded(keys * single.state_bytes / 1e9),
                "Checkpoint writes, MB/s": rounded(keys * spark.state_bytes / TRIGGER / 1e6),
            }
            for keys, rate in FLEETS
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--keys", type=int, default=1000)
    parser.add_argument(
        "--options",
        type=json.loads,
        default={"beta": 5, "order": 3},
        help='a JSON object of the identifier\'s options, and "alarms"',
    )
    parser.add_argument("--cores", type=int, nargs="+", default=[1, 2], help="the sizing table needs 1 among them")
    flags = parser.parse_args()
    available = sorted(os.sched_getaffinity(0))
    if not 1 <= min(flags.cores) <= max(flags.cores) <= len(available):
        parser.error(f"--cores must be from 1 to {len(available)}")
    if flags.keys < LONG_KEYS:
        parser.error(f"--keys must be at least {LONG_KEYS}")

    with tempfile.TemporaryDirectory() as name:
        write_batches(folder := Path(name), flags.keys)
        single = pinned(available[:1], single_process, folder, flags.options)
        spark = {cores: pinned(available[:cores], on_spark, folder, flags.options) for cores in flags.cores}
    print_rates(single, spark, flags.options)
    if not all(run.difference(single) < TOLERANCE for run in spark.values()):
        sys.exit("the models differ from those of the single process")
    if 1 in spark:
        if min(*single.costs(), *spark[1].costs()) <= 0:
            sys.exit("a cost was lost in the noise, so there is no sizing table: use an idle machine, or more keys")
        print_sizing(single, spark[1])


if __name__ == "__main__":
    main()
