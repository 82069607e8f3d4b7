"""Slow, obvious references that share no code with the product: kernels, a simulator, scores and statistics."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special, stats


@dataclass(frozen=True)
class Kernel:
    """`mass` times a mixture of delay distributions, given as (share, frozen scipy distribution) pairs."""

    mass: float
    parts: tuple

    def __call__(self, lags):
        return self.mass * sum(share * delay.pdf(lags) for share, delay in self.parts)

    def integral(self, lags):
        return self.mass * sum(share * delay.cdf(lags) for share, delay in self.parts)

    def delays(self, count, rng):
        counts = rng.multinomial(count, [share for share, _ in self.parts])
        drawn = [delay.rvs(size=n, random_state=rng) for n, (_, delay) in zip(counts, self.parts, strict=True)]
        return rng.permutation(np.concatenate(drawn))

    def with_mass(self, mass):
        return Kernel(mass, self.parts)


def exponential(mass, rate):
    return Kernel(mass, ((1.0, stats.expon(scale=1 / rate)),))


def gamma(mass, shape, scale):
    return Kernel(mass, ((1.0, stats.gamma(shape, scale=scale)),))


@dataclass(frozen=True)
class Process:
    baseline: float
    kernel: Kernel

    @property
    def branching_ratio(self):
        return self.kernel.mass

    @property
    def rate(self):
        return self.baseline / (1 - self.kernel.mass)

    def simulate(self, duration, seed, burn_in=0.0):
        """Sorted times in [0, duration), of a process that began empty at -burn_in."""
        return simulate_network([self.baseline], [[self.kernel]], duration, seed, burn_in)[0]


PAPER = Process(1.0, Kernel(0.8, tuple((w / 8, stats.expon(scale=1 / r)) for w, r in [(3, 2), (3, 6), (2, 16)])))
DELAYED = Process(1.0, gamma(0.7, 8, 0.125))
ECHO = Process(1.0, Kernel(0.7, ((0.5, stats.expon(scale=0.1)), (0.5, stats.gamma(20, scale=0.1)))))
POWER_LAW = Process(0.3, Kernel(0.7, ((1.0, stats.lomax(0.4, scale=0.01)),)))  # 40 (1 + t/0.01)^-1.4
PROCESSES = {"paper": PAPER, "delayed": DELAYED, "echo": ECHO, "power law": POWER_LAW}


DAY = 86_400.0


@dataclass(frozen=True)
class MovingProcess:
    """A process whose baseline is a function of time, and at most `highest`."""

    baseline: Callable
    highest: float
    kernel: Kernel

    def simulate(self, duration, seed):
        rng = np.random.default_rng(seed)
        times = rng.uniform(0, duration, rng.poisson(self.highest * duration))
        found = [times[rng.uniform(0, self.highest, len(times)) < self.baseline(times)]]
        while len(found[-1]):
            births = np.repeat(found[-1], rng.poisson(self.kernel.mass, len(found[-1])))
            births += self.kernel.delays(len(births), rng)
            found.append(births[births < duration])
        return np.sort(np.concatenate(found))


def moving_shapes(seed, duration=28 * DAY):
    """Baselines in seconds, up to a factor, with phases that depend on the seed."""
    rng = np.random.default_rng(seed)
    phases, turns = rng.uniform(0, 2 * np.pi, 4), rng.uniform(2, 5, 3) * [0.4, 1, 1.7]
    dawn, step = rng.uniform(6, 8) * 3600, rng.uniform(0.2, 0.8) * duration

    def daily(t):
        return 1 + 0.8 * np.sin(2 * np.pi * t / DAY + phases[3])

    def drift(t):
        waves = zip((0.4, 0.25, 0.12), turns, phases, strict=False)
        return np.exp(sum(size * np.sin(2 * np.pi * count * t / duration + phase) for size, count, phase in waves))

    return {
        "daily": daily,
        "weekly": lambda t: daily(t) * np.where(t % (7 * DAY) < 5 * DAY, 1, 0.35),
        "nights": lambda t: 1.0 * ((t - dawn) % DAY < 15 * 3600),
        "drift": drift,
        "step": lambda t: np.where(t < step, 1.0, 3.0),
        "cycle and drift": lambda t: daily(t) * drift(t),
    }


def moving_process(shape, kernel, count, duration=28 * DAY):
    """The process with a baseline of this shape that has about `count` events."""
    values = shape(np.linspace(0, duration, 20_001))
    scale = count * (1 - kernel.mass) / (values.mean() * duration)
    return MovingProcess(lambda t: scale * shape(t), 1.02 * scale * values.max(), kernel)


def simulate_network(baselines, kernels, duration, seed, burn_in=0.0):
    """Sorted times and their channel numbers, by the cluster construction.

    `kernels[i][j]` gives the children in `i` of an event in `j`, or is None for no link.
    """
    rng = np.random.default_rng(seed)
    generation = [rng.uniform(-burn_in, duration, rng.poisson(c * (duration + burn_in))) for c in baselines]
    found = [[] for _ in baselines]
    while True:
        children = [[np.empty(0)] for _ in baselines]
        for j, parents in enumerate(generation):
            found[j].append(parents[parents >= 0])
            for i, row in enumerate(kernels):
                if row[j] is not None and len(parents):
                    births = np.repeat(parents, rng.poisson(row[j].mass, len(parents)))
                    births += row[j].delays(len(births), rng)
                    children[i].append(births[births < duration])
        generation = [np.concatenate(parts) for parts in children]
        if not any(map(len, generation)):
            break
    by_channel = [np.concatenate(parts) for parts in found]
    times = np.concatenate(by_channel)
    channels = np.repeat(np.arange(len(baselines)), [len(part) for part in by_channel])
    order = np.argsort(times, kind="stable")
    return times[order], channels[order]


def adjacency(kernels):
    return np.array([[0.0 if kernel is None else kernel.mass for kernel in row] for row in kernels])


def quadrature(edges, nodes=16):
    """Gauss-Legendre points and weights on each of the intervals between consecutive `edges`."""
    x, w = np.polynomial.legendre.leggauss(nodes)
    edges = np.asarray(edges, dtype=float)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (x + 1)).ravel(), (half * w).ravel()


def lag_quadrature(longest):
    """Points and weights on [0, longest], crowded towards zero, where kernels are sharp."""
    return quadrature(np.r_[0, np.geomspace(longest * 1e-12, longest, 300)], nodes=8)


def squared_error(estimate: Callable, truth: Callable, longest=10.0):
    """∫(estimate − truth)² on [0, longest]."""
    lags, weights = lag_quadrature(longest)
    return float(weights @ (estimate(lags) - truth(lags)) ** 2)


def kernel_error(estimate: Callable, truth: Callable, longest=50.0):
    """∫(estimate − truth)² / ∫truth² on [0, longest]."""
    return squared_error(estimate, truth, longest) / squared_error(np.zeros_like, truth, longest)


def split_time(times):
    """Fit the events up to this time with `start=0, end=split`; score the rest."""
    return float(times[int(0.7 * len(times))])


def held_out_score(model, times):
    """Log-likelihood per event after `split_time`, above that of a Poisson process at those events' own rate."""
    split, end = split_time(times), float(times[-1])
    n = int(np.sum(times > split))
    return model.log_likelihood(times, start=split, end=end) / n - (np.log(n / (end - split)) - 1)


def laguerre(lags, beta, order):
    """The paper's h_j(t) = (−1)^j √(2β) e^(−βt) L_j(2βt), with shape (order, *lags.shape); zero at negative lags."""
    lags = np.asarray(lags, dtype=float)
    x = 2 * beta * np.clip(lags, 0, 1000 / beta)
    rows = [(-1) ** j * special.eval_laguerre(j, x) for j in range(order)]
    return np.sqrt(2 * beta) * np.exp(-x / 2) * np.array(rows) * (lags >= 0)


def laguerre_system(beta, order):
    """The paper's A and B, with h(t) = e^(At) B."""
    i, j = np.indices((order, order))
    a = np.where(i > j, 2 * beta * (-1.0) ** (i - j + 1), 0.0) - beta * np.eye(order)
    return a, np.sqrt(2 * beta) * (-1.0) ** np.arange(order)


def memory(at, events, beta, order):
    """χ(t) = Σ h(t − e) over the events e strictly before t, with shape (order, len(at))."""
    lags = np.asarray(at, dtype=float)[:, None] - np.asarray(events, dtype=float)
    return (laguerre(lags, beta, order) * (lags > 0)).sum(axis=-1)


@dataclass(frozen=True)
class Sums:
    """Weighted integrals over the observed time. Those of independent recordings add."""

    duration: float  # ∫ w dt
    count: float  # ∫ w dN
    first: np.ndarray  # ∫ w χ dt
    second: np.ndarray  # ∫ w χ χᵀ dt
    at_events: np.ndarray  # ∫ w χ dN

    def __add__(self, other):
        return Sums(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def rate(self):
        return self.count / self.duration

    @property
    def mean(self):
        return self.first / self.duration

    @property
    def cross(self):
        return self.at_events / self.duration - self.rate * self.mean

    @property
    def gram(self):
        return self.second / self.duration - np.outer(self.mean, self.mean)


def sums(times, beta, order, start, end, half_life=None, pauses=()):
    """The paper's statistics on [start, end] by quadrature, weighted by w(t) = 2^(−(end − t)/half_life).

    Time inside the (from, to) `pauses` is left out of every integral; memory fades through it as usual.
    """
    times = np.asarray(times, dtype=float)

    def weight(t):
        return np.ones_like(t) if half_life is None else 0.5 ** ((end - t) / half_life)

    step = min(2 / (beta * np.sqrt(order)), half_life or np.inf)
    breaks = np.unique(np.r_[start, times, np.ravel(pauses), end])
    edges = [np.linspace(a, b, int((b - a) / step) + 2) for a, b in pairwise(breaks)]
    t, w = quadrature(np.unique(np.concatenate(edges)))
    w = w * weight(t)
    for begin, finish in pauses:
        w[(begin < t) & (t < finish)] = 0
    chi = memory(t, times, beta, order)
    at_events = memory(times, times, beta, order) @ weight(times)
    return Sums(w.sum(), weight(times).sum(), chi @ w, (chi * w) @ chi.T, at_events)


def intensity(at, times, baseline, kernel: Callable):
    """baseline + Σ kernel(t − e) over the events e strictly before t, for each t in `at`."""
    times = np.asarray(times, dtype=float)
    return np.array([baseline + np.sum(kernel(t - times[times < t])) for t in at])


def kernel_integral(kernel: Callable, lags):
    """∫ kernel from 0 to each of `lags`, by quadrature; zero at negative lags."""
    lags = np.maximum(np.asarray(lags, dtype=float), 0)
    longest = lags.max(initial=1e-30)
    edges = np.unique(np.r_[0, lags.ravel(), np.geomspace(longest * 1e-12, longest, 400)])
    t, w = quadrature(edges, nodes=8)
    running = np.r_[0, np.cumsum((w * kernel(t)).reshape(-1, 8).sum(axis=1))]
    return running[np.searchsorted(edges, lags)]


def compensator(at, times, baseline, kernel: Callable):
    """∫ intensity up to each t in `at`, plus a constant: only differences mean anything."""
    at = np.asarray(at, dtype=float)
    return baseline * at + kernel_integral(kernel, at[:, None] - np.asarray(times, dtype=float)).sum(axis=1)


def log_likelihood(times, baseline, kernel: Callable, start, end):
    """Of the events in (start, end], with earlier ones as history."""
    times = np.asarray(times, dtype=float)
    scored = times[(times > start) & (times <= end)]
    spent = np.diff(compensator([start, end], times, baseline, kernel))[0]
    return float(np.log(intensity(scored, times, baseline, kernel)).sum() - spent)


def certified_kernel(lags, beta, first, second):
    """β [aᵀQ₁a + x bᵀQ₂b] at x = βt, with a_i = L_i(x) e^(−x/2) and b_i = L_i^(1)(x) e^(−x/2) / √(i+1)."""
    x, values = beta * np.asarray(lags, dtype=float), 0.0
    for (i, j), entry in np.ndenumerate(first):
        values += entry * special.eval_laguerre(i, x) * special.eval_laguerre(j, x)
    for (i, j), entry in np.ndenumerate(second):
        pair = special.eval_genlaguerre(i, 1, x) * special.eval_genlaguerre(j, 1, x)
        values += entry * x * pair / np.sqrt((i + 1) * (j + 1))
    return beta * np.exp(-x) * values
