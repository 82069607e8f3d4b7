"""The state folder as a stored format: old ones resume, and damaged ones are refused."""

import gzip
import sqlite3
from contextlib import closing

import msgspec
import numpy as np
import pytest

from streamhawk import CheckpointError, InputError
from streamhawk.live.storage.database import Database
from streamhawk.live.storage.schema import VERSION
from tests.fixtures import keyed
from tests.live.state_fixture import FIXTURES, messages
from tests.live.support import Run, batches, draw_events


def rewrite(folder, part, field, value):
    """Change a field of the only snapshot, and give it a good checksum."""
    with closing(Database(folder)) as store:
        (snapshot,) = map(msgspec.msgpack.decode, store.streams())
        snapshot[part][field] = value
        store.write(streams=[(msgspec.msgpack.encode(None), msgspec.msgpack.encode(snapshot))])


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_folder_of_every_format_resumes(version, tmp_path):
    (tmp_path / "state.db").write_bytes(gzip.decompress((FIXTURES / f"state-{version}.db.gz").read_bytes()))
    times = 300 + draw_events(600, seed=1)
    # The network's labels take strict turns, which a recovery would rightly read as a ratio of 1.
    run = Run([messages(np.zeros(1), 0)[:1], messages(times, 3)], state=tmp_path, options={"recovery": False})
    assert {reason: count for reason, count in run.counts.items() if count} == {"repeated": 1}
    assert run.models.keys() == {"numbers", "dates", None}
    assert run.models[None]["channels"] == ["x", "y"]
    for record in run.models.values():
        assert (record["n_events"], record["duration"]) == (1200, pytest.approx(times[-1]))
        assert record["branching_ratio"] == pytest.approx(0.5, abs=0.2)


def test_a_released_folder_opens_whole_and_goes_on_learning(tmp_path):
    """It was killed with keys in the warm-up, past it, and known only to the journal."""
    for name, data in msgspec.msgpack.decode(keyed.stored("state-folder")).items():
        (tmp_path / name).write_bytes(data)
    counts = {key: count for key, (_, count) in keyed.WATCHED.items()}
    opened = Run(state=tmp_path, options={}, crash=True).keys.summaries
    assert {key: summary.n_events + summary.n_held for key, summary in opened.items()} == counts
    again = [keyed.message("grown", *keyed.WATCHED["grown"], 1)]
    run = Run(
        [again, [keyed.message(key, count, 3000, 2) for key, count in counts.items()]], state=tmp_path, options={}
    )
    assert {reason: count for reason, count in run.counts.items() if count} == {"repeated": 300}
    assert run.models["network"]["channels"] == ["a", "b"]
    for key in counts:
        assert (run.models[key]["n_events"], run.models[key]["duration"]) == (
            3000,
            pytest.approx(np.ptp(keyed.TIMES[:3000])),
        )
        assert run.models[key]["branching_ratio"] == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(
    "options", [{"baseline": "constant", "recovery": False}, {"period": 600.0, "timezone": "Europe/Paris"}]
)
def test_a_released_folder_takes_the_options_that_it_predates_once(options, tmp_path):
    for name, data in msgspec.msgpack.decode(keyed.stored("state-folder")).items():
        (tmp_path / name).write_bytes(data)
    news = [keyed.message(key, count, 3000, 2) for key, (_, count) in keyed.WATCHED.items()]
    run = Run([news], state=tmp_path, options=options)
    for key in keyed.WATCHED:
        assert run.models[key]["n_events"] == 3000
        assert options.items() <= run.keys.get(key).stream.identifier.options.items()
    assert Run(state=tmp_path, options=options).models.keys() == run.models.keys()
    with pytest.raises(InputError, match=r"was learned with --(baseline|period)"):
        Run(state=tmp_path, options={})


def test_a_log_without_its_database_is_refused(tmp_path):
    (tmp_path / "state.db-wal").write_bytes(b"of the database that was deleted")
    with pytest.raises(CheckpointError, match=r"state\.db is missing"):
        Run(state=tmp_path)


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE streams SET data = substr(data, 1, length(data) - 1)",
        "UPDATE streams SET name = x'00'",
        "UPDATE journal SET data = 7",
        "UPDATE journal SET position = 0 WHERE position = 3",
        "DELETE FROM journal WHERE position = 2",
        "DELETE FROM notes WHERE name = 'header'",
        "DROP TABLE journal",
        "ALTER TABLE journal ADD COLUMN more",
        "PRAGMA user_version = 2",
        0,
        5000,
    ],
)
def test_a_damaged_folder_is_refused_and_left_alone(damage, tmp_path):
    steps, file = batches(draw_events(900), 3), tmp_path / "state.db"
    Run(steps[:1], state=tmp_path)
    Run(steps[1:], state=tmp_path, crash=True)
    if isinstance(damage, int):
        file.write_bytes(file.read_bytes()[:damage])
    else:
        with closing(sqlite3.connect(file, isolation_level=None)) as database:
            database.execute(damage)
    before = file.read_bytes()
    with pytest.raises(CheckpointError, match=r"damaged|upgrade"):
        Run(state=tmp_path)
    assert file.read_bytes() == before


@pytest.mark.parametrize(
    ("part", "field", "value"),
    [
        ("summary", "pace", np.nan),
        ("summary", "position", 99),
        ("summary", "n_alarms", 2**64 - 1),
        ("guard", "kind", "b"),
        ("guard", "latest", np.inf),
    ],
)
def test_nonsense_under_a_good_checksum_is_refused(part, field, value, tmp_path):
    Run(batches(draw_events(100), 1), state=tmp_path)
    rewrite(tmp_path, part, field, value)
    with pytest.raises(CheckpointError, match="damaged"):
        Run(state=tmp_path)


@pytest.mark.parametrize("record", ["{", "[]"])
def test_a_record_that_cannot_be_read_is_solved_again(record, tmp_path):
    models = Run(batches(draw_events(100), 1), state=tmp_path).models
    rewrite(tmp_path, "summary", "record", record)
    assert Run(state=tmp_path).models[None]["baseline"] == pytest.approx(models[None]["baseline"])
