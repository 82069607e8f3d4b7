"""Identify every sensor in a folder of CSV files, on a local Spark, and carry on when more files come.

    python examples/spark_folder.py                     simulated sensors, in a temporary folder
    python examples/spark_folder.py FOLDER CHECKPOINT   your files, with the header key,t; run it again for new ones

Needs the spark extra, and Java 17 or later.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession

import streamhawk as sh
from streamhawk.spark import identify

BRANCHING = {"door": 0.2, "pump": 0.5, "valve": 0.8}


def local_spark() -> SparkSession:
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",  # for short runs only
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
        "spark.sql.shuffle.partitions": "2",  # the default, 200, suits a cluster
    }
    return SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()


def show(models: DataFrame, _: int) -> None:
    models.select("key", "n_events", "baseline", "branching_ratio", "n_late", "n_invalid", "alarms.kind").show()


def catch_up(spark: SparkSession, folder: Path, checkpoint: Path) -> None:
    """Learn from the files that the checkpoint has not seen. Without the trigger, this would wait for more."""
    events = spark.readStream.schema("key string, t string").csv(str(folder), header=True, enforceSchema=False)
    writer = identify(events, alarms=True).writeStream.foreachBatch(show)
    writer.option("checkpointLocation", str(checkpoint)).trigger(availableNow=True).start().awaitTermination()


def demonstrate(spark: SparkSession, root: Path) -> None:
    streams = {
        key: sh.HawkesModel.exponential(1.0, [ratio], [5.0]).simulate(7200, seed=seed)
        for seed, (key, ratio) in enumerate(BRANCHING.items())
    }
    (folder := root / "events").mkdir()
    print(f"The truth: a baseline of 1, and the branching ratios {BRANCHING}")
    for hour in range(2):
        rows = [f"{key},{t}" for key, times in streams.items() for t in times[times // 3600 == hour]]
        (folder / f"hour{hour}.csv").write_text("\n".join(["key,t", *rows, "door,not a time"]))
        print(f"After hour {hour + 1}:", flush=True)
        catch_up(spark, folder, root / "checkpoint")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("checkpoint", nargs="?", type=Path)
    flags = parser.parse_args()
    if flags.folder and not (flags.folder.is_dir() and flags.checkpoint):
        parser.error("give a folder of CSV files that exists, and another for the checkpoint")
    with tempfile.TemporaryDirectory() as root, local_spark() as spark:
        if flags.folder:
            catch_up(spark, flags.folder.resolve(), flags.checkpoint.resolve())
        else:
            demonstrate(spark, Path(root))


if __name__ == "__main__":
    main()
