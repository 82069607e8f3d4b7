"""Work in other processes, and a file's keys sorted into groups for it."""

import os
import time

import numpy as np
import pytest

import streamhawk as sh
from streamhawk.formats.chunk import Chunk, Labels, concatenate, split_by_key
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.read import open_events
from streamhawk.keyed import shelves, workers
from streamhawk.keyed.workers import Worker, WorkerError, share_out
from streamhawk.live import recording
from tests.support import wait_until

PROCESS = sh.HawkesModel.exponential(1.0, [0.5], [5.0])


@pytest.fixture(scope="module")
def worker():
    yield (started := Worker())
    started.close()


def meeting(task):
    """The parent's task waits until a worker has taken one."""
    parent, flag, number = task
    if os.getpid() == parent:
        wait_until(flag.exists)
    flag.touch()
    yield number, os.getpid()
    time.sleep(0.01)
    yield -number, os.getpid()


def failing(text):
    print("this is no answer")
    yield 1
    raise sh.LateEventError(text)


def test_every_task_is_done_once_and_the_workers_end(monkeypatch, tmp_path):
    monkeypatch.setattr(workers, "most_workers", lambda: 1)
    numbers, pids = zip(*share_out(meeting, [(os.getpid(), tmp_path / "flag", n) for n in range(1, 9)]), strict=True)
    assert sorted(numbers) == [n for n in range(-8, 9) if n]
    (other,) = set(pids) - {os.getpid()}
    with pytest.raises(ProcessLookupError):
        os.kill(other, 0)


def test_work_is_done_where_no_worker_can_start(monkeypatch):
    monkeypatch.setattr(workers, "most_workers", lambda: 2)
    monkeypatch.setattr(workers, "_RAMP_SECONDS", 0.0)
    monkeypatch.setattr("sys.executable", "/no/such/python")
    assert [time.sleep(0.02) or n for n in share_out(range, [2, 1, 3])] == [0, 1, 0, 0, 1, 2]


def test_an_error_comes_back_and_the_worker_goes_on(worker):
    with pytest.raises(sh.LateEventError, match="why"):
        list(worker.run(failing, "why"))
    assert list(worker.run(range, 3)) == [0, 1, 2]


def test_a_worker_that_dies_is_an_error():
    doomed = Worker()
    doomed.kill()
    with pytest.raises(WorkerError, match="died"):
        list(doomed.run(range, 3))
    doomed.close()


def test_shelves_keep_each_keys_events_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(shelves, "_CHUNK", 100)
    random, names = np.random.default_rng(0), tuple(map(str, range(50)))
    keys, channels = Labels(random.integers(49, size=3000), names), Labels(random.integers(2, size=3000), ("a", "b"))
    whole = Chunk(np.arange(3000.0), keys, channels, random.random(3000))
    expected = dict(split_by_key(whole))
    groups = shelves.groups_of({key: len(own) for key, own in expected.items()})
    found = shelves.shelve((whole.take(slice(n, n + 70)) for n in range(0, 3000, 70)), groups, tmp_path)
    found = dict(pair for shelf in found for pair in split_by_key(concatenate(list(shelf.chunks()))))
    assert len(groups) == 3 and found.keys() == expected.keys()
    for key, own in found.items():
        assert np.array_equal(own.times, expected[key].times) and np.array_equal(own.marks, expected[key].marks)
        assert np.array_equal(own.channels.codes, expected[key].channels.codes)


def test_results_do_not_depend_on_the_groups_or_the_process(worker, monkeypatch, tmp_path):
    streams = {key: PROCESS.simulate(span, seed=span) for key, span in (("1", 60), ("01", 300), ("b", 100))}
    rows = sorted([(0.5, "lone"), *((t, key) for key, times in streams.items() for t in times.tolist())])
    (path := tmp_path / "a.csv").write_text("t,k\n" + "".join(f"{t},{key}\n" for t, key in rows))

    def fitted():
        results = recording.fit_source(open_events(path, ReadOptions(key="k")), {}, with_rates=True)
        return [(own.key, own.model, own.problem, own.fit_record, own.counts.tolist()) for own in results.streams]

    together = fitted()
    monkeypatch.setattr(shelves, "_GROUP_COST", 1)
    monkeypatch.setattr(recording, "share_out", lambda work, tasks: (i for t in tasks for i in worker.run(work, t)))
    assert fitted() == together and [own[1] is not None for own in together] == [True, True, True, False]
