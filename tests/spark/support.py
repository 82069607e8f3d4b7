"""What the Spark tests share. It imports without PySpark."""

import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import streamhawk as sh
from tests.support import unavailable

ROOT = Path(__file__).parents[2]
FIXED = {"beta": 5.0, "order": 3}
ENVIRONMENT = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
# These JVMs live for seconds, too short to repay the optimising compiler.
_JAVA = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
SETTINGS = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.memory": "768m",
    "spark.driver.extraJavaOptions": _JAVA,
    "spark.executor.memory": "512m",
    "spark.executor.extraJavaOptions": _JAVA,
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.shuffle.partitions": "2",
    # Small enough that a key spans several Arrow batches, and a batch several keys.
    "spark.sql.execution.arrow.maxRecordsPerBatch": "700",
}


def require_spark(java=True):
    """Skip the calling module, or fail if everything is required."""
    if not (find_spec("pyspark") and find_spec("pandas")):
        reason = 'needs the spark extra: pip install ".[spark]"'
    elif java and not (shutil.which("java") or os.environ.get("JAVA_HOME")):
        reason = "needs Java 17 or later: apt-get install default-jre-headless"
    else:
        return
    unavailable(reason)


def simulate(seed, duration=900):
    """A stream that differs from seed to seed, in its process too."""
    return sh.HawkesModel.exponential(1.0, [0.3 + 0.1 * (seed % 4)], [5.0]).simulate(duration, seed=seed)


def with_burst(times, at):
    return np.sort(np.concatenate([times, at + np.random.default_rng(0).uniform(0, 0.05, 150)]))


def monitored(times, channels=None, /, **options):
    """The model and the alarms of one process that is given everything at once."""
    monitor = sh.Monitor(sh.HawkesIdentifier(solve_every=None, **options))
    alarms = monitor.update_many(times, channels)
    return monitor.identifier.solve(), alarms


def as_dicts(rows):
    return [row.asDict(recursive=True) for row in rows]


def assert_same_model(row, model):
    """Equal but for rounding, which differs with how the events were cut into chunks."""
    expected = model.to_dict()
    assert row["n_fitted"] == expected["n_events"]
    for name in {"duration", "rate", "baseline", "branching_ratio", "adjacency"} & expected.keys():
        np.testing.assert_allclose(row[name], expected[name], rtol=1e-6, atol=1e-9, err_msg=name)
    np.testing.assert_allclose(row["branching_interval"], model.branching_interval(), rtol=1e-5, atol=1e-9)
    for got, wanted in zip(row["components"], expected["components"], strict=True):
        assert got["beta"] == pytest.approx(wanted["beta"], rel=1e-6)
        scale = np.abs(wanted["weights"]).max()
        np.testing.assert_allclose(got["weights"], wanted["weights"], atol=1e-5 * scale)
