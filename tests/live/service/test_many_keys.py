"""A service with more keys than it has time or memory for."""

import logging
import math

import pytest

from streamhawk.keyed import table
from streamhawk.live.service import loop, solving
from tests.live.support import OPTIONS, Run, Script, draw_events
from tests.support import wait_until

STREAMS = {key: draw_events(300, seed) for seed, key in enumerate("abcdef")}


def step(part=slice(None)):
    return [{"t": times[part].tolist(), "key": key} for key, times in STREAMS.items()]


@pytest.fixture
def hurried(monkeypatch):
    """Run a service that is stopped between two batches, and then has no time to learn."""

    def run(stop_seconds, **settings):
        with monkeypatch.context() as patch:
            for name, value in ("_FEW_KEYS", 0), ("_LEARNING_SECONDS", 0), ("_STOP_SECONDS", stop_seconds):
                patch.setattr(loop, name, value)
            patch.setattr(loop, "_SAVING_SECONDS", 0)

            def steps(run):
                def learned():
                    wait_until(lambda: run.keys._applied[0] == 1)

                return [
                    step(slice(100)),
                    learned,
                    lambda: run.service.stop(),
                    step(slice(100, 200)),
                    step(slice(200, 300)),
                ]

            return Run(steps, **settings)

    return run


@pytest.mark.parametrize("stop_seconds", [0, math.inf])
def test_what_a_stop_leaves_is_learned_at_the_next_start(hurried, stop_seconds, same_model, tmp_path, caplog):
    caplog.set_level(logging.INFO, "streamhawk")
    first = hurried(stop_seconds, state=tmp_path)
    assert "events that the next start will learn" in caplog.text and first.counts["unread"] == 0
    assert len(first.models) == (6 if stop_seconds else 0)
    assert ("no time for a last model" in caplog.text) == (not stop_seconds)
    last = Run(state=tmp_path).models
    for key, times in STREAMS.items():
        same_model(last[key], times, **OPTIONS)


def test_without_a_folder_what_a_stop_leaves_is_counted(hurried):
    run = hurried(math.inf)
    taken = sum(summary.n_events + summary.n_held for summary in run.keys.summaries.values())
    assert run.counts["unread"] == 6 * 300 - taken >= 5 * 200


def test_keys_beyond_the_memory_go_to_disk_and_change_nothing(monkeypatch):
    steps = [step(slice(first, first + 100)) for first in (0, 100, 200)]
    roomy = Run(steps)
    monkeypatch.setattr(table, "_ALWAYS_KEPT", 2)
    tight = Run(steps, memory=100_000)
    assert len(tight.keys.in_memory) <= 3 < len(roomy.keys.in_memory) and tight.models == roomy.models


@pytest.mark.parametrize("dies", [False, True])
def test_a_worker_gives_the_same_models_and_its_death_loses_none(monkeypatch, dies):
    alone, solve, away = Run([step()]).models, solving.Solver._solve, []

    def first_in_the_worker(solver, job, worker):
        if worker is None:
            wait_until(lambda: away)
        else:
            away.append(job.key)
            if dies:
                worker.kill()
        solve(solver, job, worker)

    for name, value in ("_AT_ONCE", 2), ("_LAST_SECONDS", -1), ("most_workers", lambda: 1):
        monkeypatch.setattr(solving, name, value)
    monkeypatch.setattr(solving.Solver, "_solve", first_in_the_worker)
    shared = Run([step()])
    assert away and list(shared.models.items()) == list(alone.items()) and not shared.counts["solve_failed"]


def test_messages_of_many_keys_gather_for_longer(monkeypatch):
    monkeypatch.setattr("time.monotonic", lambda: now)
    for n_keys, is_waiting in (3, False), (5000, True):
        now, source = 0.0, Script([])
        source.decoder.add(b'{"t": 1, "key": %d}' % key for key in range(n_keys))
        source.hand_over()
        now = 0.5
        assert bool(source.lingering()) == is_waiting
        source.receive([b'{"t": 2, "key": 1}'], 0)
        now = 9.0
        assert bool(source.lingering()) == is_waiting and source.is_behind
        source.inbox.take(0)
        assert not source.lingering()
        source.hand_over()
        assert not source.is_behind
