"""What the service learns and keeps, through crashes, failures and bad clocks."""

import threading
from contextlib import closing

import msgspec
import numpy as np
import pytest

from streamhawk import HawkesIdentifier, InputError, LateEventError, SolverError
from streamhawk.keyed.stream import DISCOVERY
from streamhawk.live.service import health, keys
from streamhawk.live.storage.database import Database
from tests.live.support import OPTIONS, Run, batches, draw_events
from tests.support import wait_until


@pytest.mark.parametrize("options", [{}, OPTIONS, {"half_life": 500.0, "lateness": 1.0}], ids=str)
def test_crashes_and_few_keys_in_memory_change_nothing(options, same_model, tmp_path, monkeypatch):
    monkeypatch.setattr(keys, "_JOURNAL_BYTES", 20_000)
    monkeypatch.setattr(keys, "_JOURNAL_BYTES_PER_KEY", 0)
    streams = {key: draw_events(2500, seed) for seed, key in enumerate(["a", "../b", "", None])}
    rounds = zip(*(batches(times, 12, key=key) for key, times in streams.items()), strict=True)
    steps = [[message for (message,) in messages] for messages in rounds]
    for lot, room in enumerate([2, 4, 1]):
        Run(steps[4 * lot : 4 * lot + 4], state=tmp_path, options=options, crash=True, keys_in_memory=room)
    last = Run(state=tmp_path, options=options).models
    for key, times in streams.items():
        same_model(last[key], times, **options)
    assert Run(state=tmp_path, options=options).models == last


def test_idle_keys_leave_memory_and_come_back_without_a_folder(same_model):
    times = draw_events(1000)

    def steps(run):
        first, second = batches(times, 2)
        return [first, lambda: wait_until(lambda: run.keys.summaries and not run.keys.in_memory), second]

    same_model(Run(steps, idle=0.01).models[None], times, **OPTIONS)


def test_a_checkpoint_costs_what_changed(tmp_path, monkeypatch):
    Run([[{"t": draw_events(200, key).tolist(), "key": key} for key in range(20)]], state=tmp_path)
    written, write = [], Database.write
    monkeypatch.setattr(Database, "write", lambda store, **rows: (written.append(rows), write(store, **rows)))
    Run(batches(draw_events(210, 7)[-1] + np.arange(10), 10, key=7), state=tmp_path)
    assert sum(len(rows["entry"][1]) for rows in written if "entry" in rows) < 1000
    assert [msgspec.msgpack.decode(name) for rows in written for name, _ in rows.get("streams", ())] == ["7"]


def test_the_journal_stays_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(keys, "_JOURNAL_BYTES", 20_000)
    monkeypatch.setattr(keys, "_JOURNAL_BYTES_PER_KEY", 0)
    times = draw_events(40_000)
    quiet_key = [{"t": [1, 2, 3], "key": "quiet"}]
    Run(
        lambda run: [
            quiet_key,
            *batches(times, 40),
            lambda: wait_until(lambda: run.keys._forgotten > 250_000),
        ],
        state=tmp_path,
        crash=True,
    )
    with closing(Database(tmp_path)) as store:
        assert len(store.journal(0)) < 12
    assert {key: s.n_events for key, s in Run(state=tmp_path).keys.summaries.items()} == {
        "quiet": 3,
        None: 40_000,
    }


def test_an_alarm_is_not_told_again_after_a_crash(tmp_path):
    times = draw_events(2000)
    burst = np.concatenate([times, times[-1] + np.arange(1, 200) * 1e-3])
    told = Run(batches(burst, 3), state=tmp_path, crash=True).alarms
    assert "burst" in [alarm["kind"] for alarm in told]
    again = Run(state=tmp_path)
    assert (again.alarms, again.keys.summaries[None].n_alarms) == ([], len(told))


def test_a_failed_solve_keeps_the_last_model(monkeypatch):
    def fail(identifier):
        raise SolverError("no luck")

    def steps(run):
        first, second = batches(draw_events(1000), 2)
        return [
            first,
            lambda: wait_until(lambda: run.models),
            lambda: monkeypatch.setattr(HawkesIdentifier, "solve", fail),
            second,
        ]

    run = Run(steps, every=0)
    assert run.models[None]["n_events"] == 500
    assert run.counts["solve_failed"] >= 1


def test_intake_goes_on_during_a_solve(monkeypatch):
    entered, release, solve = threading.Event(), threading.Event(), HawkesIdentifier.solve
    monkeypatch.setattr(HawkesIdentifier, "solve", lambda self: (entered.set(), release.wait(), solve(self))[2])
    first, *rest = batches(draw_events(1000), 5)
    assert Run([first, entered.wait, *rest, release.set], every=0).models[None]["n_events"] == 1000


@pytest.mark.parametrize("offset", [-1000.0, 1.7e9])
@pytest.mark.parametrize("options", [{}, {**OPTIONS, "lateness": 0.5}], ids=str)
def test_a_set_clock_and_a_wild_stamp_leave_the_model_right(offset, options):
    times = draw_events(6000) + offset * (np.arange(6000) >= 3000)
    run = Run(batches(np.insert(times, 1500, 1e15), 7), options=options)
    assert run.models[None]["n_events"] == 6000
    assert run.models[None]["duration"] == pytest.approx(draw_events(6000)[-1], rel=0.01)
    assert run.models[None]["branching_ratio"] == pytest.approx(0.5, abs=0.06)
    assert (run.counts["new_clock"], run.counts["wild"], run.alarms) == (1, 1, [])


def test_early_events_survive_a_restart_and_a_few_after_a_gap_are_soon_learned(same_model, tmp_path):
    times = draw_events(700)
    Run([[times[:100].tolist(), times[600:605].tolist(), times[100:200].tolist()]], state=tmp_path, crash=True)
    after_gap = times[-1] + 100 + np.arange(3)

    def steps(run):
        rest = [times[200:600].tolist(), times[605:].tolist(), after_gap.tolist()]
        return [rest, lambda: wait_until(lambda: run.models.get(None, {}).get("n_events") == 703)]

    run = Run(steps, state=tmp_path, every=0)
    same_model(run.models[None], [*times, *after_gap], **OPTIONS)
    assert not any(run.counts.values())


def test_marks_stay_with_their_events_through_snapshots_the_journal_and_new_channels(marks_heard, tmp_path):
    times = draw_events(300).tolist()
    messages = [{"t": t, "size": -t, "channel": "abc"[i // 100]} for i, t in enumerate(times)]
    Run([messages[:5]], state=tmp_path, mark="size", crash=True)
    Run(
        [[*messages[5:100], messages[250], *messages[100:150]], [{"t": 1, "key": "other", "size": 0}]],
        state=tmp_path,
        mark="size",
        crash=True,
        keys_in_memory=1,
    )
    Run([[*messages[150:250], *messages[251:]]], state=tmp_path, mark="size")
    assert marks_heard == {t: -t for t in times} | {1: 0}
    with pytest.raises(InputError, match="learned with --mark size"):
        Run(state=tmp_path)


def test_a_service_that_stays_behind_says_so(monkeypatch, caplog):
    monkeypatch.setattr(health, "BEHIND_SECONDS", 0.2)
    caplog.set_level("INFO", "streamhawk")
    problems = []
    monkeypatch.setattr(Run, "heard", lambda run, key: problems.append(wait_until(lambda: run.incidents.problem)))
    run = Run([[1.0], lambda: wait_until(lambda: "has caught up" in caplog.text)], live=True)
    assert "behind its feed" in problems[0]
    assert ("behind its feed" in caplog.text, run.incidents.problem) == (True, None)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (21 + np.random.default_rng(0).normal(0, 0.3, 200).round(1), "go up and down"),
        (np.arange(200) + 5000, "count up by one"),
        (np.full(200, 21.5), "Every value"),
        (np.floor(draw_events(200)), None),
    ],
)
def test_values_that_cannot_be_times_draw_a_warning(values, words, caplog):
    run = Run(batches(values, 12))
    doubts = run.incidents.doubts_about(None)
    assert [words in doubt and doubt in caplog.text for doubt in doubts] == [True] * (words is not None)
    assert all(record["warnings"][: len(doubts)] == doubts for record in run.models.values())


def test_a_late_event_stops_the_service_only_on_request(tmp_path):
    steps = batches(np.insert(draw_events(500), 300, 1.0), 2)
    assert Run(steps).counts["late"] == 1
    with pytest.raises(LateEventError):
        Run(steps, state=tmp_path, options={**OPTIONS, "on_late": "raise"})
    assert Run(state=tmp_path, options={**OPTIONS, "on_late": "raise"}).models[None]["n_events"] == 500


def test_another_kind_of_time_is_refused(same_model):
    times, date = draw_events(500), [{"t": "2024-05-01T09:00Z"}]
    first, second = batches(times, 2)
    run = Run([date, first, date, second])
    same_model(run.models[None], times, **OPTIONS)
    assert run.counts["rejected"] == 2


def test_a_network_learns_its_labels_from_its_first_events(tmp_path):
    times = draw_events(DISCOVERY + 500)
    labels = np.random.default_rng(0).choice(["b", "c"], len(times)).astype(object)
    labels[3000::7], labels[DISCOVERY + 100] = "a", "too late"
    cuts = np.array_split(np.arange(len(times)), 4)
    steps = [[{"t": times[cut].tolist(), "channel": labels[cut].tolist()}] for cut in cuts]
    Run(steps[:2], state=tmp_path)
    run = Run([*steps[2:], [{"t": times[-1] + 1}]], state=tmp_path)
    whole = HawkesIdentifier(channels=["a", "b", "c"], **OPTIONS)
    whole.update_many(times[labels != "too late"], labels[labels != "too late"])
    np.testing.assert_allclose(run.models[None]["adjacency"], whole.solve().adjacency, atol=1e-4)
    assert run.counts["unknown_channel"] + run.counts["rejected"] == 2


def test_too_many_labels_are_counted():
    run = Run([[{"t": draw_events(200).tolist(), "channel": list(range(200))}]], crash=True)
    assert run.counts["unknown_channel"] == 200 - len(run.keys.get(None).stream.channels) > 0
