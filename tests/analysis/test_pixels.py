"""Faults put into a simulated camera are named, and its moving scene is not."""

import numpy as np
import pytest

from streamhawk.analysis.pixels import check, counting, outliers, rhythm, traces
from streamhawk.analysis.pixels.check import PixelCheck
from tests.camera_scene import (
    FAULTS,
    HEIGHT,
    STILL_FROM,
    WIDTH,
    events_of,
    faulty,
    flickering,
    hot,
    joined,
    scene,
    without,
)

pytestmark = pytest.mark.filterwarnings("error")


def columns(events):
    return events["t"] / 1e6, (2 * (events["y"].astype(int) * WIDTH + events["x"]) + events["p"]).astype(np.uint32)


def checked(events, cuts=()):
    """Return the health at the end, and what was told on the way."""
    pixels, told = PixelCheck((0, 0), np.zeros((HEIGHT, WIDTH), bool)), []
    for part in np.split(events, cuts):
        told += pixels.update(*columns(part))
    told += pixels.conclude()
    return pixels.health(), told


def faults(events):
    return {(fault.x, fault.y): fault for fault in checked(events)[0].faults}


def kinds(events):
    return {place: fault.kind for place, fault in faults(events).items()}


def around(x, y, width, height):
    def mirrored(at, size):
        return 1 if at < 0 else size - 2 if at == size else at

    return [(mirrored(y + j, height), mirrored(x + i, width)) for j in (-1, 0, 1) for i in (-1, 0, 1) if i or j]


@pytest.mark.parametrize("first", [1, 2**30 - 400])
def test_lone_events_match_their_definition(first):
    random, width, height = np.random.default_rng(0), 5, 4
    pixels = random.choice(20, 900, p=random.dirichlet(np.full(20, 0.3)))
    places, expected = [divmod(pixel, width) for pixel in pixels.tolist()], []
    was_crowded = {}
    for i, (y, x) in enumerate(places):
        own = [-1, -1, *(j for j in range(i) if places[j] == (y, x))]
        fired = [place for place in around(x, y, width, height) if place in places[own[-2] + 1 : i]]
        was_crowded[y, x] = len(fired) > 1
        expected.append(len(fired) <= 1 and not any(was_crowded[place] for place in fired))
    counter = counting.Counter(width, height)
    counter._next = first
    parts = [counter.count(part, 1.0) for part in np.split((2 * pixels + 1).astype(np.uint32), 3)]
    assert np.concatenate([is_lone for _, is_lone in parts]).tolist() == expected and 50 < sum(expected) < 850
    total = parts[0][0] + parts[1][0] + parts[2][0]
    assert (total.events.ravel() == np.bincount(pixels, minlength=20)).all()
    assert (total.lone.ravel() == np.bincount(pixels, expected, 20)).all()


def test_levels_match_their_definition():
    counts = np.random.default_rng(0).poisson(2, (6, 7)).astype(np.uint32)
    expected = np.zeros(counts.shape)
    for y, x in np.ndindex(counts.shape):
        expected[y, x] = sorted(counts[place] for place in around(x, y, 7, 6))[2 if 0 < x < 6 and 0 < y < 5 else 1]
    dispersion = outliers._levels(counts, levels := np.empty_like(counts))
    assert (levels == expected).all()
    shortfalls = np.maximum(expected - counts, 0)[expected > 0]
    assert dispersion == pytest.approx(np.mean(shortfalls**2 / expected[expected > 0]))


@pytest.mark.parametrize(("seed", "noise"), [(0, 0.3), (1, 0.0), (2, 10.0)])
def test_motion_and_ordinary_noise_are_no_fault(seed, noise):
    assert kinds(scene(4.0, seed, noise)) == {}


def test_a_lamp_that_flickers_on_many_pixels_is_part_of_the_scene():
    assert kinds(joined(scene(), *(flickering(x, y, 100) for x in range(80, 86) for y in range(10, 16)))) == {}


def test_a_hundred_faults_are_named_with_their_rates_and_frequencies():
    random = np.random.default_rng(0)
    spots = random.permutation([(x, y) for x in range(0, WIDTH, 5) for y in range(0, HEIGHT, 3)]).tolist()
    dead = [(x, y) for x, y in spots if x < STILL_FROM - 1][:34]
    # The wire fires its pixels more often than a slow flicker does, and hides one.
    others = [(x, y) for x, y in spots if (x, y) not in dead and (x >= STILL_FROM or abs(y - 40 - 0.1 * x) > 2)]
    rates = dict(zip(others[:33], np.geomspace(150, 5000, 33), strict=True))
    frequencies = dict(zip(others[33:66], np.geomspace(40, 1000, 33), strict=True))
    found = faults(
        joined(
            without(scene(), *dead),
            *(hot(*place, rate) for place, rate in rates.items()),
            *(flickering(*place, frequency) for place, frequency in frequencies.items()),
        )
    )
    expected = dict.fromkeys(dead, "dead") | dict.fromkeys(rates, "hot") | dict.fromkeys(frequencies, "flicker")
    assert {place: fault.kind for place, fault in found.items()} == expected
    for (x, y), rate in rates.items():
        own = np.sum((scene()["x"] == x) & (scene()["y"] == y)) / 4
        assert found[x, y].rate == pytest.approx(rate + own, rel=0.12) and found[x, y].frequency is None
    for place, frequency in frequencies.items():
        assert found[place].frequency == pytest.approx(frequency, rel=0.002)


def test_faults_side_by_side_do_not_hide_each_other():
    column = [(30, y) for y in range(5, 25)]
    events = joined(without(scene(), *column), hot(50, 8, 900), hot(51, 8, 900))
    assert kinds(events) == dict.fromkeys(column, "dead") | {(50, 8): "hot", (51, 8): "hot"}


def test_faults_that_begin_late_are_found():
    events = joined(without(scene(), (30, 20), start=2.0), hot(20, 10, 800, start=3.5), flickering(80, 50, 100, 3.3))
    found = faults(events)
    assert {place: fault.kind for place, fault in found.items()} == FAULTS
    assert found[20, 10].rate == pytest.approx(800, rel=0.15)


def test_a_mild_hot_pixel_on_a_quiet_sensor_shows_in_time():
    random = np.random.default_rng(0)
    times = random.uniform(0, 60, 40_000)
    noise = events_of(times, random.integers(WIDTH, size=len(times)), random.integers(HEIGHT, size=len(times)), True)
    events = joined(noise, hot(5, 5, 5, end=60))
    assert kinds(events[events["t"] < 2e6]) == {}
    assert [(place, round(fault.rate)) for place, fault in faults(events).items()] == [((5, 5), 5)]


def test_a_pixel_that_fires_again_is_no_longer_dead():
    health, told = checked(without(scene(), (30, 20), end=3.0))
    assert [(fault.x, fault.y, fault.kind) for fault in told] == [(30, 20, "dead")] and health.faults == []


def test_a_pixel_that_was_always_weak_is_not_dead_in_a_pause():
    events = without(scene(), (30, 20))
    assert kinds(joined(events, events_of([0.1, 0.4, 0.9], 30, 20, True))) == {}


def test_silence_among_quiet_neighbours_is_left_undecided():
    events = without(scene(), (30, 20), (85, 20))
    assert kinds(events) == {(30, 20): "dead"}
    health, _ = checked(short := events[events["t"] < 200_000])
    assert health.faults == [] and health.n_undecided == WIDTH * HEIGHT - len(np.unique(short[["x", "y"]]))


def test_results_do_not_depend_on_the_chunks(monkeypatch):
    monkeypatch.setattr(check, "_WINDOW_EVENTS", 80_000)
    (whole, told), cuts = checked(faulty()), np.sort(np.random.default_rng(0).integers(len(faulty()), size=50))
    health, again = checked(faulty(), [0, 1, *cuts])
    assert (health.faults, again) == (whole.faults, told) and len(told) == len(FAULTS)
    assert (
        health.events == np.histogram2d(faulty()["y"], faulty()["x"], [range(HEIGHT + 1), range(WIDTH + 1)])[0]
    ).all()


def test_a_reset_of_the_clock_changes_no_verdict():
    health, told = checked(np.concatenate([faulty(), faulty()]))
    assert {(fault.x, fault.y): fault.kind for fault in health.faults} == FAULTS and len(told) == len(FAULTS)
    assert health.seconds == pytest.approx(8, abs=0.01)


def test_events_that_all_have_one_stamp():
    assert kinds(events_of(np.zeros(500), 3, 3, True)) == {(3, 3): "hot"}


def test_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(check, "_LONGEST", 8)
    monkeypatch.setattr(traces, "_MOST_TRACES", 5)
    pixels = PixelCheck((0, 0), np.zeros((HEIGHT, WIDTH), bool))
    for second in range(40):
        pixels.update(*columns(joined(hot(2 * second, 7, 300, second, second + 1))))
        assert len(pixels._stretches) <= 3 and len(pixels._traces._traces) <= 5
    pixels.conclude()
    assert [fault.x for fault in pixels.health().faults] == list(range(0, 80, 2))


def test_a_regular_pixel_that_is_faster_than_any_lamp_is_hot():
    fault = faults(joined(scene(), events_of(np.arange(0, 4, 0.0005), 80, 5, True)))[80, 5]
    assert (fault.kind, round(fault.frequency)) == ("hot", 2000)


def sine(random):
    times = np.sort(random.uniform(0, 2, 3000))
    return times[2 * random.random(3000) < 1 + np.sin(2 * np.pi * 60 * times)]


RHYTHMS = {
    "pulses": lambda random: np.arange(120) / 60,
    "bursts": lambda random: np.repeat(np.arange(120), 6) / 60 + random.exponential(3e-4, 720),
    "pulses that miss": lambda random: np.flatnonzero(random.random(240) < 0.5) / 60,
    "a sine": sine,
}
NOISES = {
    "Poisson": lambda random: random.uniform(0, 1, random.integers(2, 500)),
    "bursts": lambda random: np.repeat(random.uniform(0, 1, random.integers(2, 40)), 20) + random.exponential(1e-4),
    "an onset": lambda random: np.append(0, random.uniform(0.9, 1, 300)),
    "a leak, whose phase wanders": lambda random: np.cumsum(random.normal(1, 0.1, 1000)),
}


@pytest.mark.parametrize("name", RHYTHMS)
def test_the_fundamental_is_found(name):
    for random in map(np.random.default_rng, range(10)):
        times = RHYTHMS[name](random)
        assert rhythm.frequency(times, random.random(len(times)) < 0.5) == pytest.approx(60, abs=0.1)


@pytest.mark.parametrize("name", NOISES)
def test_noise_has_no_frequency(name):
    for random in map(np.random.default_rng, range(100)):
        times = NOISES[name](random)
        assert rhythm.frequency(times, random.random(len(times)) < 0.5) is None
