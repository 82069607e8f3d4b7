"""What a keyed stream costs on Spark, on one core and on two, beside a single process. Linux only.

python benchmarks/spark.py                                 1,000 keys, with beta and order fixed
python benchmarks/spark.py --options '{"alarms": true}'    any arguments of identify; this takes several minutes

Every contender reads the same Parquet files, one for each micro-batch, and is pinned to its cores, JVM included.
The costs are differences between micro-batches:

  start    many events for each key, and a solve; it pays for warming up, and is left out of the costs
  visit    a few events for each key: on Spark, each state is loaded, reported on and stored
  events   many events for each key
  solve    a few events for each key, and a solve
"""

import argparse
import json
import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamhawk as sh

PROCESS = sh.HawkesModel.exponential(1.0, [0.3, 0.3, 0.2], [2, 6, 16])
FEW, MANY = 5, 2000
BATCHES = [("start", MANY), ("visit", FEW), ("events", MANY), ("visit", FEW), ("solve", FEW)]
FLEETS = [(1_000, 1e4), (1_000, 1e6), (10_000, 1e6), (100_000, 1e6), (100_000, 1e7), (100_000, 1e8)]
TRIGGER = 60


@dataclass
class Run:
    seconds: list[float]
    models: dict[str, tuple[int, float, float]]
    state_bytes: float

    def of(self, name: str) -> float:
        return min(taken for (kind, _), taken in zip(BATCHES, self.seconds, strict=True) if kind == name)

    def costs(self) -> tuple[float, float, float]:
        """Seconds for an event, for a visit to a key, and for a solve."""
        keys, visit = len(self.models), self.of("visit")
        return (self.of("events") - visit) / (keys * (MANY - FEW)), visit / keys, (self.of("solve") - visit) / keys


def write_batches(folder: Path, n_keys: int) -> None:
    """In each file the keys are interleaved, as they would arrive."""
    edges = np.cumsum([0] + [size for _, size in BATCHES])
    times = np.array([PROCESS.simulate(edges[-1] / 2, seed=seed)[: edges[-1]] for seed in range(n_keys)])
    names = pa.array([f"sensor{number}" for number in range(n_keys)])
    for number, (begin, end) in enumerate(pairwise(edges)):
        part = times[:, begin:end].ravel()
        order = np.argsort(part)
        pq.write_table(pa.table({"key": names.take(order // (end - begin)), "t": part[order]}), folder / str(number))
        os.utime(folder / str(number), (number + 1, number + 1))


def single_process(folder: Path, options: dict[str, Any]) -> Run:
    """The identifiers stay in memory, so that a visit costs only the call."""
    alarms = options.pop("alarms", False)
    learners, identifiers, seconds = {}, {}, []
    for number, (kind, _) in enumerate(BATCHES):
        began = time.perf_counter()
        table = pq.read_table(folder / str(number), read_dictionary=["key"], use_threads=False)
        keys = table["key"].combine_chunks()
        codes = keys.indices.to_numpy()
        grouped = table["t"].to_numpy()[np.argsort(codes, kind="stable")]
        parts = np.split(grouped, np.cumsum(np.bincount(codes))[:-1])
        for key, times in zip(keys.dictionary.to_pylist(), parts, strict=True):
            if key not in learners:
                identifiers[key] = sh.HawkesIdentifier(solve_every=None, **options)
                learners[key] = sh.Monitor(identifiers[key]) if alarms else identifiers[key]
            learners[key].update_many(np.sort(times))
            if kind in ("start", "solve"):
                identifiers[key].solve()
        seconds.append(time.perf_counter() - began)
    models = {key: (one.n_events, one.model.baseline, one.model.branching_ratio) for key, one in identifiers.items()}
    return Run(seconds, models, float(np.mean([len(learner.__getstate__()) for learner in learners.values()])))


def on_spark(folder: Path, options: dict[str, Any]) -> Run:
    from pyspark.sql import DataFrame, SparkSession

    from streamhawk.spark import identify

    cores = len(os.sched_getaffinity(0))
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    store = "spark.sql.streaming.stateStore"
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "2g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
        "spark.sql.shuffle.partitions": "2",
        f"{store}.providerClass": "org.apache.spark.sql.execution.streaming.state.RocksDBStateStoreProvider",
        f"{store}.rocksdb.changelogCheckpointing.enabled": "true",
    }
    seconds, models = [], {}

    def keep(batch: DataFrame, _: int) -> None:
        models.update((row.key, (row.n_events, row.baseline, row.branching_ratio)) for row in batch.collect())

    with (
        tempfile.TemporaryDirectory() as root,
        SparkSession.builder.master(f"local[{cores}]").config(map=settings).getOrCreate() as spark,
    ):
        (arrived := Path(root, "in")).mkdir()
        # A key with no model is always solved. After that, only the restarted query solves.
        last = len(BATCHES) - 1
        for numbers, solve_every in ((range(last), 10**9), ([last], 1)):
            for number in numbers:
                (arrived / str(number)).hardlink_to(folder / str(number))
            events = spark.readStream.schema("key string, t double").option("maxFilesPerTrigger", 1)
            writer = identify(events.parquet(str(arrived)), solve_every=solve_every, **options).writeStream
            writer = writer.foreachBatch(keep).option("checkpointLocation", f"{root}/checkpoint")
            query = writer.trigger(availableNow=True).start()
            query.awaitTermination()
            seconds += [progress["durationMs"]["triggerExecution"] / 1e3 for progress in query.recentProgress]
        written = sum(path.stat().st_size for path in Path(root).glob(f"checkpoint/state/0/*/{last + 1}*.changelog"))
    return Run(seconds, models, written / len(models))


def pinned(cores: list[int], contender: Any, *arguments: Any) -> Run:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, initializer=os.sched_setaffinity, initargs=(0, cores)) as pool:
        return pool.submit(contender, *arguments).result()


def report(name: str, run: Run, truth: Run) -> None:
    event, visit, solve = run.costs()
    difference = max(np.abs(np.subtract(run.models[key], model)).max() for key, model in truth.models.items())
    print(
        f"{name:16}{len(run.models) * MANY / run.of('events'):12,.0f}{event * 1e6:10.2f}{visit * 1e3:10.2f}"
        f"{solve * 1e3:10.2f}{run.state_bytes / 1e3:10.1f}{difference:12.0e}   "
        + " ".join(f"{taken:.1f}" for taken in run.seconds),
        flush=True,
    )
    if not difference < 1e-5:
        sys.exit("the models differ from those of the single process")


def extrapolate(run: Run) -> None:
    event, visit, solve = run.costs()
    print(f"\nExtrapolated from one core, with every key visited and solved once in {TRIGGER} s:")
    print(f"{'keys':>8}{'events/s':>10}{'busy cores':>12}{'state, GB':>11}")
    for keys, rate in FLEETS:
        cores = rate * event + keys * (visit + solve) / TRIGGER
        print(f"{keys:8,}{rate:10.0e}{cores:12.1f}{keys * run.state_bytes / 1e9:11.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--keys", type=int, default=1000)
    parser.add_argument("--options", type=json.loads, default={"beta": 5, "order": 3}, help="a JSON object")
    parser.add_argument("--cores", type=int, nargs="+", default=[1, 2])
    flags = parser.parse_args()
    available = sorted(os.sched_getaffinity(0))
    if not 1 <= min(flags.cores) <= max(flags.cores) <= len(available):
        parser.error(f"--cores must be from 1 to {len(available)}")

    print(f"{flags.keys:,} keys, {flags.options}. The rate is that of a micro-batch of {MANY:,} events for each key.")
    print(
        f"{'':16}{'events/s':>12}{'µs/event':>10}{'ms/visit':>10}{'ms/solve':>10}{'kB/key':>10}{'difference':>12}"
        f"   seconds: {' '.join(kind for kind, _ in BATCHES)}"
    )
    with tempfile.TemporaryDirectory() as name:
        write_batches(folder := Path(name), flags.keys)
        truth = pinned(available[:1], single_process, folder, flags.options)
        report("single process", truth, truth)
        runs = {}
        for cores in flags.cores:
            runs[cores] = pinned(available[:cores], on_spark, folder, flags.options)
            report(f"Spark, {cores} core{'s' * (cores > 1)}", runs[cores], truth)
    if 1 in runs:
        extrapolate(runs[1])


if __name__ == "__main__":
    main()
