"""A job is submitted, killed in mid-stream, and taken up again by a cluster of separate executor processes."""

import json
import os
import signal
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.spark.support import (
    ENVIRONMENT,
    SETTINGS,
    assert_same_model,
    monitored,
    require_spark,
    simulate,
    with_burst,
)
from tests.support import wait_until

require_spark()
pytestmark = pytest.mark.spark

import pyspark  # noqa: E402

OPTIONS = {"half_life": 2000}


@contextmanager
def submitted(folder, master, *arguments):
    """Run the driver in a process group of its own, and kill that on the way out."""
    home = folder / "spark"
    if not home.exists():
        # A cluster writes its executors' logs under SPARK_HOME, which must not be the installed package.
        home.mkdir()
        for name in ("bin", "jars", "python"):
            (home / name).symlink_to(Path(pyspark.__file__).parent / name)
    settings = SETTINGS | {
        "spark.local.dir": folder / "scratch",
        "spark.cores.max": 2,
        "spark.scheduler.minRegisteredResourcesRatio": 1,
        "spark.scheduler.maxRegisteredResourcesWaitingTime": "300s",
    }
    flags = [f"--conf={name}={value}" for name, value in settings.items()]
    command = [home / "bin" / "spark-submit", "--master", master, *flags, Path(__file__).with_name("driver.py")]
    environment = os.environ | ENVIRONMENT | {"SPARK_HOME": str(home), "SPARK_SCALA_VERSION": "2.13"}
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(
            [*command, folder, *arguments], cwd=folder, env=environment, stdout=log, stderr=log, start_new_session=True
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def write_messages(folder, streams, n_batches):
    """Every batch has a bad message for each key, and all but the first have a late one."""
    folder.mkdir()
    for number in range(n_batches):
        rows = []
        for key, times in streams.items():
            part = np.array_split(times, n_batches)[number].tolist()
            values = [json.dumps({"t": part[50:]}), *map(repr, part[:50]), "{broken"] + ["0"] * (number > 0)
            rows += [{"key": key.encode(), "value": value.encode()} for value in values]
        pq.write_table(pa.Table.from_pylist(rows), path := folder / f"{number}.parquet")
        os.utime(path, (number + 1, number + 1))


def test_a_killed_driver_resumes_on_a_cluster_with_the_counts_models_and_alarms_of_one_process(tmp_path):
    streams = {f"sensor/{seed}": simulate(seed, 1500) for seed in range(5)}
    streams["bursting"] = with_burst(simulate(5, 1500), 900)
    write_messages(tmp_path / "in", streams, 3)
    (tmp_path / "options.json").write_text(json.dumps(OPTIONS))
    uncommitted, log = tmp_path / "uncommitted.json", tmp_path / "log"

    with submitted(tmp_path, "local[1]", "1") as driver:
        wait_until(lambda: uncommitted.exists() or driver.poll() is not None, lambda: "the second micro-batch")
    assert driver.returncode == -signal.SIGKILL, log.read_text()[-8000:]
    assert [path.name for path in (tmp_path / "checkpoint" / "commits").glob("[0-9]*")] == ["0"]
    assert list((tmp_path / "checkpoint" / "state").glob("0/*/2*.changelog")), "the state should be ahead"

    with submitted(tmp_path, "local-cluster[2,1,512]") as driver:
        assert driver.wait(600) == 0, log.read_text()[-8000:]
    executors = [path.read_text() for path in (tmp_path / "spark" / "work").glob("*/*/stderr")]
    assert sum("RocksDB" in text and "Finished task" in text for text in executors) == 2

    batches = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert len(batches) == 3
    assert sorted(batches[1], key=str) == sorted(json.loads(uncommitted.read_text()), key=str)
    for key, times in streams.items():
        models, raised = (
            [json.loads(row["value"]) for batch in batches for row in batch if (row["topic"], row["key"]) == (to, key)]
            for to in ("streamhawk-models", "streamhawk-alarms")
        )
        model, alarms = monitored(times, **OPTIONS)
        assert_same_model(models[-1], model)
        assert [models[-1][name] for name in ("key", "n_events", "n_late", "n_invalid")] == [key, len(times), 2, 3]
        assert raised == [
            {"type": "alarm", "key": key, "time": pytest.approx(a.time), "kind": a.kind, "message": a.message}
            | {"start": pytest.approx(a.start), "observed": a.observed, "expected": pytest.approx(a.expected)}
            for a in alarms
        ]
        assert raised or key != "bursting"
