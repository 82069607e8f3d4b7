"""What raises an alarm and what does not. benchmarks/calibration.py measures the same at length."""

import numpy as np
import pytest

import streamhawk as sh
from tests import truth
from tests.analysis.support import FIXED, HALF, PAIR, kinds, monitor, ordinary, stepped, with_burst, without

SQUARES = FIXED | {"loss": "least-squares"}
STRUCTURES = pytest.mark.parametrize("options", [{}, FIXED, SQUARES], ids=str)


def test_a_stationary_stream_raises_at_most_four_alarms_in_a_million_events():
    times = truth.PAPER.simulate(200_000, 0)
    assert len(monitor().update_many(times)) <= 4


def test_false_alarms_follow_the_setting():
    times = ordinary(100_000)
    for level in (1e-4, 1e-3):
        assert level / 5 < len(monitor(level, **FIXED).update_many(times)) / len(times) < level


@STRUCTURES
def test_a_fourfold_step_is_told_within_300_events_and_is_a_change_once_it_has_lasted(options):
    delays = []
    for seed in range(7):
        live, times = monitor(**options), stepped(seed)
        surge, alarm = live.update_many(times)
        assert (surge.kind, alarm.kind) == ("burst", "change") and 2040 < alarm.time < 2100
        delays.append(np.sum((times > 2000) & (times <= surge.time)))
        model = live.identifier.solve()
        assert model.n_events == np.sum(times > alarm.time + 1e-9)
        assert model.branching_ratio == pytest.approx(0.5, abs=0.1)
        assert model.baseline == pytest.approx(4, rel=0.2)
    assert min(delays) > 0 and np.median(delays) <= 300


def test_a_change_of_kernel_at_the_same_rate_is_found():
    slower = 3000 + truth.Process(1.0, truth.exponential(0.5, 0.5)).simulate(2000, 1)
    (alarm,) = monitor().update_many(np.r_[ordinary(3000), slower])
    assert alarm.kind == "change" and alarm.time > 3000


def test_the_periodic_model_is_of_the_events_since_a_restart():
    live = sh.Monitor()
    live.update_many(stepped(after=150))
    assert live.identifier.model.n_events < 1200 and live.identifier.model.rate > 6


def test_without_a_restart_the_statistics_keep_every_event():
    live, times = monitor(on_change="continue"), stepped()
    alarms = live.update_many(times)
    assert kinds(alarms) == ["burst", "change"] and "restarted" not in alarms[1].message
    assert live.identifier.solve() == sh.fit(times)


@pytest.mark.parametrize(("options", "count"), [({}, 150), ({}, 500), (FIXED, 1500), (SQUARES, 150)], ids=str)
def test_a_burst_is_one_alarm_and_restarts_nothing(options, count):
    live, times = monitor(**options), with_burst(ordinary(6000), 3000, count)
    (alarm,) = live.update_many(times)
    assert alarm.kind == "burst" and 3000 < alarm.time < 3001
    assert live.identifier.solve().n_events == len(times)


@STRUCTURES
def test_advance_raises_a_silence_once(options):
    live, times = monitor(**options), ordinary(3000)
    assert live.update_many(times[times < 2000]) == []
    raised = [(t, alarm.kind) for t in range(2001, 2200) for alarm in live.advance(t)]
    ((time, kind),) = raised
    assert kind == "silence" and 2010 < time < 2025
    assert live.update_many(times[times > 2200]) == []


def test_the_event_that_ends_a_silence_raises_it_if_nothing_else_has():
    times = without(ordinary(3000), 2000, 2100)
    (alarm,) = monitor().update_many(times)
    assert (alarm.kind, alarm.time) == ("silence", pytest.approx(times[times > 2000][0]))


@pytest.mark.parametrize("options", [{"lateness": 5.0}, {"resolution": 0.5}, {"ties": "merge"}], ids=str)
def test_events_that_the_clock_holds_back_do_not_hide_a_silence(options):
    live = monitor(**FIXED, **options)
    assert live.update_many(np.floor(ordinary(1000) * 100) / 100) == []
    assert live.advance(1005) == []
    assert kinds(live.advance(1060)) == ["silence"]


def test_a_pause_is_not_a_silence():
    live = monitor(**FIXED)
    live.update_many(ordinary(1000))
    live.pause(1000)
    assert live.advance(4000) == []
    live.resume(5000)
    assert live.update_many(5000 + ordinary(500, 1)) == []
    assert kinds(live.advance(5600)) == ["silence"]


def test_a_nearly_critical_stream_raises_instability_once_and_a_stable_one_never():
    for ratio, expected in ((0.98, ["instability"]), (0.88, [])):
        times = truth.Process(1.0, truth.exponential(ratio, 5)).simulate(60_000 * (1 - ratio), 0, burn_in=200)
        assert [kind for kind in kinds(monitor().update_many(times)) if kind == "instability"] == expected


@pytest.mark.parametrize("name", ["regular", "heavy tails", "daily cycle", "wrong kernel"])
def test_a_model_that_cannot_fit_does_not_flood(name):
    random, options = np.random.default_rng(0), {}
    if name == "regular":
        times = np.cumsum(random.gamma(8, size=30_000))
    elif name == "heavy tails":
        times = np.cumsum(random.lognormal(0, 2.5, 30_000))
    elif name == "daily cycle":
        times = np.sort(random.uniform(0, 30_000, 60_000))
        times = times[random.uniform(0, 2, len(times)) < 1 + 0.8 * np.sin(times / 200)]
    else:
        times, options = truth.POWER_LAW.simulate(30_000, 0), {"beta": 100.0, "order": 1}
    assert 1000 * len(monitor(**options).update_many(times)) / len(times) < 1


def network(**options):
    times, codes = truth.simulate_network([1.0, 0.5], PAIR, 3000, 0)
    return monitor(channels=["a", "b"], **options), times, np.array(["a", "b"])[codes]


@pytest.mark.parametrize("options", [{}, FIXED], ids=str)
def test_a_network_names_the_channel_that_fell_silent(options):
    live, times, labels = network(**options)
    kept = (labels == "a") | (times < 2000) | (times > 2030)
    (alarm,) = live.update_many(times[kept], labels[kept])
    assert (alarm.kind, alarm.channel) == ("silence", "b") and 2000 < alarm.time < 2030
    assert "'b'" in alarm.message


def test_a_silent_network_is_one_alarm():
    live, times, labels = network(**FIXED)
    assert live.update_many(times, labels) == []
    (alarm,) = [alarm for t in range(3001, 3200) for alarm in live.advance(t)]
    assert (alarm.kind, alarm.channel) == ("silence", None)


@pytest.mark.parametrize("bursting", ["a", "b", "ab"])
def test_a_burst_in_a_network_is_one_alarm(bursting):
    live, times, labels = network(**FIXED)
    times, labels = np.r_[times, np.linspace(2000, 2002, 200)], np.r_[labels, np.resize(list(bursting), 200)]
    order = np.argsort(times)
    (alarm,) = live.update_many(times[order], labels[order])
    assert alarm.kind == "burst" and alarm.channel in bursting


def test_a_new_link_is_a_change_in_its_target():
    live, times, labels = network()
    live.update_many(times, labels)
    times, codes = truth.simulate_network([0.5, 0.5], [[PAIR[0][0], HALF.kernel.with_mass(0.3)], PAIR[1]], 3000, 1)
    alarms = live.update_many(3000 + times, np.array(["a", "b"])[codes])
    assert [alarm.channel for alarm in alarms if alarm.kind == "change"] == ["a"]
    assert live.identifier.solve().adjacency[0, 1] == pytest.approx(0.3, abs=0.1)
