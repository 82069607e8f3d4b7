"""Networks of neurons with known links, stepped through time. Neither kind follows the product's model."""

from typing import NamedTuple

import numba
import numpy as np
from scipy import signal

STEP = 5e-4


class Network(NamedTuple):
    times: np.ndarray
    channels: np.ndarray
    links: np.ndarray  # [target, source]


def matthews(found, links):
    """The correlation of the links that were found with the true ones, over the pairs of different neurons."""
    pairs = ~np.eye(len(links), dtype=bool)
    return float(np.corrcoef(found[pairs], links[pairs])[0, 1]) if found[pairs].any() else 0.0


def wiring(rng, count, size=20):
    links = np.zeros((size, size), bool)
    links.flat[rng.choice(np.flatnonzero(~np.eye(size, dtype=bool)), count, replace=False)] = True
    return links


def wander(rng, duration, memory):
    """An Ornstein-Uhlenbeck process of unit variance, at each step."""
    keep = np.exp(-STEP / memory)
    return signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.standard_normal(int(duration / STEP)))


def _events(rng, steps, channels, links):
    times = (steps + rng.random(len(steps))) * STEP
    order = np.argsort(times)
    return Network(times[order], channels[order], links)


def rate_neurons(seed, duration=600.0, count=18, drive=0.5, memory=2.0, burst=0.2, lag=0.004):
    """Each fires at a rate, but not for 3 ms after a spike. All follow one log-normal drive, each to its own degree."""
    rng = np.random.default_rng(seed)
    links = wiring(rng, count)
    weights = links * rng.uniform(0.04, 0.2, links.shape)
    rates, gains, bursts = (
        10 ** rng.uniform(0, 0.8, 20),
        drive * rng.uniform(0.5, 1.5, 20),
        burst * rng.uniform(0, 2, 20),
    )
    return _events(rng, *_fire(rng, wander(rng, duration, memory), rates, gains, bursts, weights, lag), links)


@numba.njit
def _fire(rng, shared, rates, gains, bursts, weights, lag):
    steps, cells, size = [], [], len(rates)
    rising, synapse, own, last, base = np.zeros(size), np.zeros(size), np.zeros(size), np.full(size, -99), rates.copy()
    for step in range(len(shared)):
        if step % 4 == 0:
            base = rates * np.exp(gains * shared[step] - gains**2 / 2)
        for i in range(size):
            synapse[i] += (rising[i] - synapse[i]) * 2 * STEP / lag
            rising[i] *= 1 - 2 * STEP / lag
            own[i] *= 1 - STEP / 0.008 * (step - last[i] > 6)
        for i in range(size):
            if step - last[i] > 6 and rng.random() < (base[i] + synapse[i] + own[i]) * STEP:
                last[i], own[i] = step, bursts[i] / 0.008
                rising += weights[:, i] * 2 / lag
                steps.append(step)
                cells.append(i)
    return np.array(steps), np.array(cells)


def integrate_and_fire(seed, duration=900.0, count=18, drive=0.5, memory=0.05, bias=-1.6):
    """Leaky neurons with adaptation, in noisy currents. A part of the current is shared, and reaches each late."""
    rng = np.random.default_rng(seed)
    links = wiring(rng, count)
    weights, delays = links * rng.uniform(0.5, 1.5, links.shape), rng.integers(2, 8, links.shape)
    biases, gains, lates = bias + rng.uniform(-0.4, 0.4, 20), drive * rng.uniform(0.5, 1.5, 20), rng.integers(0, 60, 20)
    return _events(rng, *_integrate(rng, wander(rng, duration, memory), biases, gains, lates, weights, delays), links)


@numba.njit
def _integrate(rng, shared, biases, gains, lates, weights, delays):
    """The threshold is 1, the reset -1, and the free voltage has a standard deviation near 1."""
    steps, cells = [], []
    size, leak = len(biases), STEP / 0.02
    voltage, synapse, fatigue, last = biases.copy(), np.zeros(size), np.zeros(size), np.full(size, -99)
    arriving = np.zeros((8, size))
    for step in range(len(shared)):
        for i in range(size):
            synapse[i] += arriving[step % 8, i] - synapse[i] / 3
            arriving[step % 8, i], fatigue[i] = 0.0, fatigue[i] * (1 - STEP / 0.1)
            if step - last[i] > 4:
                current = biases[i] + gains[i] * shared[step - lates[i]] - fatigue[i]
                voltage[i] += (current - voltage[i]) * leak + synapse[i] / 3 + np.sqrt(2 * leak) * rng.standard_normal()
            if voltage[i] > 1:
                last[i], voltage[i], fatigue[i] = step, -1.0, fatigue[i] + 0.2
                for target in range(size):
                    arriving[(step + delays[target, i]) % 8, target] += weights[target, i]
                steps.append(step)
                cells.append(i)
    return np.array(steps), np.array(cells)
