"""Faults as an operator meets them, and the episodes that tell of them. benchmarks/detection.py has more runs."""

import pickle

import numpy as np
import pytest

from tests import truth
from tests.analysis import feeds
from tests.analysis.feeds import DAY, HALF, HOUR, MONDAY
from tests.analysis.support import FIXED, kinds, monitor, ordinary, without


@pytest.mark.parametrize(("beats", "jitter"), [(30, 0.0), (30, 3.0), (3000, 0.5)])
def test_a_heartbeat_is_missed_within_three_beats(beats, jitter):
    live, times = monitor(), feeds.heartbeat(beats, 0, jitter=jitter)
    assert live.update_many(times) == [] and live.advance(times[-1] + 125) == []
    assert live.status == "ok"
    (alarm,) = live.advance(times[-1] + 180)
    assert (alarm.kind, live.status, alarm.observed) == ("silence", "silence", 0)
    assert alarm.start == pytest.approx(times[-1], abs=60) and alarm.expected == pytest.approx(3, abs=1)
    assert live.update_many(times[-1] + 60 * np.arange(10, 14)) == [] and live.status == "ok"


def test_a_sensor_that_rests_at_night_is_missed_by_day():
    times, death = feeds.day_sensor(8, 0), MONDAY + 7 * DAY + 17.5 * HOUR
    (alarm,) = feeds.watch(monitor(), times[times < death], HOUR, death + DAY)
    assert alarm.kind == "silence" and 8 * HOUR < alarm.time - MONDAY - 8 * DAY <= 11.5 * HOUR


def test_a_surge_is_told_while_it_lasts_and_its_episode_has_the_true_figures():
    extra = 4000 + truth.Process(2.0, HALF.kernel).simulate(60, 1)
    live, times = monitor(**FIXED), np.sort(np.r_[ordinary(5000), extra])
    assert live.status == "learning"
    (alarm,) = live.update_many(times[times < 4055])
    assert (alarm.kind, live.status) == ("burst", "burst") and alarm.start == pytest.approx(4000, abs=10)
    assert alarm.observed == pytest.approx(np.sum((times > alarm.start) & (times <= alarm.time)), abs=1)
    assert alarm.expected == pytest.approx(2 * (alarm.time - alarm.start), rel=0.1)

    live = pickle.loads(pickle.dumps(live))
    assert live.status == "burst" and live.update_many(times[times >= 4055]) == [] and live.status == "ok"
    (end,) = live._ended_episodes()
    assert end.start == alarm.start and end.time == pytest.approx(4060, abs=15)
    assert end.observed == pytest.approx(np.sum((times > end.start) & (times <= end.time)), rel=0.05)
    assert live.identifier.solve().n_events == len(times)


def test_outages_are_told_however_many_there_have_been():
    times = ordinary(9000)
    for start in range(2000, 9000, 1000):
        times = without(times, start, start + 100)
    assert kinds(monitor(**FIXED).update_many(times)) == ["silence"] * 7


def test_a_cascade_is_an_instability_and_a_swell_is_not():
    def told(process):
        return kinds(monitor().update_many(feeds.switched(process, 0)))

    assert told(truth.Process(1.0, HALF.kernel.with_mass(0.98)))[:2] == ["burst", "instability"]
    assert told(truth.Process(20.0, HALF.kernel)) == ["burst", "change"]
    assert "instability" not in told(truth.MovingProcess(lambda t: 1 + t / 5, 41.0, HALF.kernel))


def test_a_rough_feed_is_judged_by_its_own_past():
    times, incidents = feeds.rough_feed(0, per_hour=60)
    found, others = feeds.judge(monitor().update_many(times), incidents)
    assert found.mean() >= 0.85 and len(others) <= 4
