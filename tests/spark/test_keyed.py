"""One key from micro-batch to micro-batch, with PySpark's own state object but no JVM."""

import json
import subprocess
import sys

import msgspec
import numpy as np
import pytest

import streamhawk as sh
from tests.fixtures import keyed
from tests.spark.support import FIXED, assert_same_model, monitored, require_spark, simulate, with_burst

require_spark(java=False)
pytestmark = pytest.mark.spark

import pandas as pd  # noqa: E402
from pyspark.sql.streaming.state import GroupState  # noqa: E402

from streamhawk.keyed.recipe import Recipe  # noqa: E402
from streamhawk.spark._keyed import Job  # noqa: E402
from streamhawk.spark._tasks import STATE_SCHEMA, micro_batch  # noqa: E402


def job(options=FIXED, alarms=False, **settings):
    return Job(recipe=Recipe({"on_late": "drop", **options}, alarms=alarms), dtype=np.dtype(np.float64), **settings)


class Key:
    stored = None

    def step(self, job, times, codes=0, now=0, **more):
        timeouts = "ProcessingTimeTimeout" if job.idle_timeout else "NoTimeout"
        state = GroupState(self.stored, now, -1, timeouts, False, False, bool(self.stored), False, False, -1, b"", None)
        frame = pd.DataFrame({"time": np.array(times, float), "code": codes, **more}).astype({"code": np.int8})
        (output,) = micro_batch(job, ("k",), iter([frame]), state)
        self.stored = state.getOption
        return json.loads(output["record"][0])


@pytest.mark.parametrize("seed", range(6))
def test_any_cut_into_micro_batches_gives_the_same_model_and_alarms(seed):
    random = np.random.default_rng(seed)
    options = [FIXED, FIXED | {"half_life": 300}, FIXED | {"loss": "least-squares", "ties": "merge"}][seed % 3]
    times = with_burst(simulate(seed), 700).round(9 if seed < 3 else 2)
    key, parts = Key(), np.split(times, np.unique(random.integers(1, len(times), 8)))
    rows = [key.step(job(options, alarms=True), random.permutation(part)) for part in parts]

    model, alarms = monitored(times, **options)
    assert_same_model(rows[-1], model)
    assert [alarm["kind"] for row in rows for alarm in row["alarms"]] == [alarm.kind for alarm in alarms]


@pytest.mark.parametrize("wild", [1e18, 1e99, -1e18, -1e100, 1e100])
@pytest.mark.parametrize("options", [{}, FIXED])
def test_a_wild_time_fails_nothing_and_every_row_is_counted(wild, options):
    times, key, settings = simulate(0, 500), Key(), job(options, alarms=True)
    key.step(settings, [*times[:500], wild])
    row = key.step(settings, times[500:])
    assert row["n_events"] + row["n_late"] == len(times) + 1
    assert any("Every new row was late" in warning for warning in row["warnings"]) == (wild > 0)


def test_marks_are_sorted_with_their_rows(marks_heard):
    Key().step(job(alarms=True), [3, 1, 9, 2], [0, 0, -1, 0], mark=[30.0, 10.0, 90.0, 20.0])
    assert marks_heard == {1: 10, 2: 20, 3: 30}


def test_late_rows_do_not_keep_a_key_alive():
    key, settings = Key(), job(idle_timeout=10)
    key.step(settings, [1e9], now=0)
    assert not key.step(settings, [1.0], now=10_000)["final"]
    assert key.step(settings, [2.0], now=10_001)["final"]
    assert key.step(settings, [3.0], now=10_002)["n_late"] == 0


def test_solve_every_thins_out_the_solves():
    key, settings = Key(), job(solve_every=500)
    rows = [key.step(settings, part) for part in np.split(simulate(0)[:1200], 4)]
    assert [(row["n_events"], row["n_fitted"]) for row in rows] == [(300, 300), (600, 300), (900, 900), (1200, 900)]


def test_a_restart_can_switch_alarms_and_old_keys_keep_their_options():
    times, key = simulate(1), Key()
    first, second, third = np.array_split(times, 3)
    key.step(job(), first)
    assert "fit" in key.step(job(alarms=True), second)
    row = key.step(job(FIXED | {"order": 5}), third)
    assert_same_model(row, sh.fit(times, **FIXED))
    assert "This key keeps order=3, with which it began." in row["warnings"]


def test_a_key_keeps_its_channels_when_those_of_the_query_change():
    times, key = simulate(2), Key()
    codes = np.random.default_rng(0).integers(0, 2, len(times))
    key.step(job(FIXED | {"channels": ["a", "b"]}), times[:900], codes[:900])
    row = key.step(job(FIXED | {"channels": ["c", "b", "a"]}), [*times[900:], 1e3], [*(2 - codes[900:]), 0])
    assert_same_model(row, sh.fit(times, channels=np.array(["a", "b"])[codes], **FIXED))
    assert row["n_invalid"] == 1
    with pytest.raises(sh.CheckpointError, match="began as a network"):
        key.step(job(), [1e4])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda checkpoint, ledger: (checkpoint[:-1], ledger), "cut short"),
        (lambda checkpoint, ledger: (checkpoint, ledger[:-1]), "damaged"),
        (lambda checkpoint, ledger: (checkpoint, b'{"version": 2}'), "newer release"),
    ],
)
def test_state_that_cannot_be_read_is_never_replaced_by_a_fresh_key(damage, message):
    key = Key()
    key.step(job(), [1.0])
    key.stored = damage(*key.stored)
    with pytest.raises(sh.CheckpointError, match=message):
        key.step(job(), [2.0])


def test_version_1_of_the_state_stays_readable():
    assert STATE_SCHEMA == "checkpoint binary, ledger binary"
    times, key, settings = simulate(0)[:900], Key(), job(solve_every=500, idle_timeout=10)
    key.step(settings, times[:600])
    key.stored = key.stored[0], b'{"version":1,"n_invalid":7,"solved_at":600,"learned_at":5000}'
    row = key.step(settings, times[:1], now=15_000)
    assert (row["n_invalid"], row["final"]) == (7, False)
    assert key.step(settings, times[600:], now=15_000)["n_fitted"] == 600


@pytest.mark.parametrize("name", keyed.SPARK)
def test_released_state_opens_whole_and_goes_on_learning(name):
    count, options, alarms = keyed.SPARK[name]
    key, codes = Key(), (keyed.SIDES == "b") * ("channels" in options)
    key.stored = tuple(msgspec.msgpack.decode(keyed.stored(f"spark-{name}")))
    row = key.step(job(options, alarms, idle_timeout=60), keyed.TIMES[count:], codes[count:], now=6000)
    assert (row["n_events"], row["n_fitted"], row["n_invalid"], row["alarms"]) == (4000, 4000, 1, [])
    assert row["duration"] == pytest.approx(np.ptp(keyed.TIMES))
    assert row["branching_ratio"] == pytest.approx(0.5, abs=0.08)
    assert ("fit" in row) == alarms
    assert not alarms or row["fit"]["n_events"] > 3500


def test_released_state_takes_the_options_that_it_predates():
    (count, options, alarms), key = keyed.SPARK["grown-alarms"], Key()
    key.stored = tuple(msgspec.msgpack.decode(keyed.stored("spark-grown-alarms")))
    newer = {"baseline": "constant", "recovery": False, "timezone": "Asia/Tokyo"}
    row = key.step(job(options | newer, alarms, idle_timeout=60), keyed.TIMES[count:], now=6000)
    assert (row["n_fitted"], row["warnings"]) == (4000, [])


def test_a_silence_is_reported_with_the_event_that_ends_it():
    times, key, settings = simulate(0), Key(), job(alarms=True)
    assert key.step(settings, times)["alarms"] == []
    assert [alarm["kind"] for alarm in key.step(settings, [times[-1] + 300])["alarms"]] == ["silence"]


def test_the_import_without_pyspark_gives_the_install_command():
    code = "import sys; sys.modules['pyspark'] = None; import streamhawk.spark"
    last = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr.splitlines()[-1]
    assert "MissingExtraError" in last
    assert "pip install" in last
    assert "[spark]" in last
