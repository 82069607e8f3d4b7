"""A simulated event camera, which shares no code with the package.

A pixel fires whenever the logarithm of its light has moved by its threshold (Lichtsteiner, Posch and Delbruck, 2008).
Thresholds and rates of noise differ from pixel to pixel.
"""

from functools import cache

import numpy as np

WIDTH, HEIGHT = 96, 64
EVENT = np.dtype([("t", "i8"), ("x", "u2"), ("y", "u2"), ("p", "?")])
STILL_FROM = 72  # the columns from here on see no motion
_STEP = 0.004


def events_of(seconds, x, y, on):
    events = np.empty(len(seconds), EVENT)
    events["t"], events["x"], events["y"], events["p"] = np.asarray(seconds) * 1e6, x, y, on
    return events


def joined(*parts):
    events = np.concatenate(parts)
    return events[np.argsort(events["t"], kind="stable")]


@cache
def scene(seconds=4.0, seed=0, noise=0.3):
    """Stripes that drift, a thin wire that vibrates at 25 Hz, and a small spot that flies about."""
    random, (y, x) = np.random.default_rng(seed), np.mgrid[:HEIGHT, :WIDTH]

    def light(t):
        stripes = 0.5 * np.tanh(3 * np.sin((x + 0.4 * y - 60 * t) / 5)) * (x < STILL_FROM)
        wire = np.exp(-((y - 40 - 0.1 * x - 0.5 * np.sin(2 * np.pi * 25 * t)) ** 2)) * (x < STILL_FROM)
        return stripes + wire + np.exp(-((x - 36 - 30 * np.sin(3 * t)) ** 2 + (y - 30 - 25 * np.cos(5 * t)) ** 2) / 2)

    thresholds, level, parts = random.normal(0.25, 0.03, x.shape), light(0), []
    for t in np.arange(0, seconds - _STEP / 2, _STEP):
        steps = np.trunc((light(t + _STEP) - level) / thresholds)
        level += steps * thresholds
        pixels = np.repeat(np.arange(x.size), np.abs(steps).ravel().astype(int))
        times = t + _STEP * random.random(len(pixels))
        parts.append(events_of(times, pixels % WIDTH, pixels // WIDTH, steps.ravel()[pixels] > 0))
    pixels = np.repeat(np.arange(x.size), random.poisson(noise * seconds * random.lognormal(0, 0.7, x.size)))
    times = random.uniform(0, seconds, len(pixels))
    return joined(*parts, events_of(times, pixels % WIDTH, pixels // WIDTH, random.random(len(pixels)) < 0.5))


def hot(x, y, rate, start=0.0, end=4.0):
    random = np.random.default_rng([x, y])
    times = random.uniform(start, end, random.poisson(rate * (end - start)))
    return events_of(times, x, y, random.random(len(times)) < 0.5)


def flickering(x, y, frequency, start=0.0, end=4.0):
    """An on event and an off event in each cycle."""
    halves = np.arange(2 * frequency * start, 2 * frequency * end - 1)
    times = (halves + np.random.default_rng([x, y]).normal(0.5, 0.05, len(halves))) / (2 * frequency)
    return events_of(times, x, y, np.arange(len(halves)) % 2 == 0)


def without(events, *pixels, start=0.0, end=np.inf):
    is_dead = np.isin(events["x"] + 1j * events["y"], [x + 1j * y for x, y in pixels])
    return events[~(is_dead & (events["t"] >= start * 1e6) & (events["t"] < end * 1e6))]


FAULTS = {(20, 10): "hot", (80, 50): "flicker", (30, 20): "dead"}


@cache
def faulty():
    return joined(without(scene(), (30, 20)), hot(20, 10, 800), flickering(80, 50, 100))
