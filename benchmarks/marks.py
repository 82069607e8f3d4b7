"""What marks and recovery gain and cost, beside intensify's marked model and a spike-history GLM.

python benchmarks/marks.py [FOLDER] [--events 1e6] [--only quakes spikes speed] [--cpu]

Each score is a held-out log-likelihood per event, so higher is better. Simulated streams always run. FOLDER may add
real ones: quakes/*.npz, each with ``days``, ``magnitudes``, ``split`` and ``end``; files/purkinje_spikes.csv, with the
column ``unit``; and files/grasshopper_spike_times1.txt, in microseconds.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import peers
from peers import best_times, report, truth
from scipy import signal
from threadpoolctl import threadpool_limits

import streamhawk as sh

Clock = Callable[[], float]
# The temporal scores of ETAS in EarthquakeNPP (Stockman, Lawson and Werner).
ETAS = {"ComCat_25": 1.434, "SCEDC_20": 2.541, "SCEDC_25": 2.139, "SCEDC_30": 1.840}


class Stream(NamedTuple):
    name: str
    times: np.ndarray
    marks: np.ndarray | None
    split: float
    end: float

    @classmethod
    def of(cls, name: str, times: np.ndarray, marks: np.ndarray | None = None) -> "Stream":
        return cls(name, times, marks, truth.split_time(times), float(times[-1]))

    @property
    def n_fitted(self) -> int:
        return int(self.times.searchsorted(self.split, "right"))

    @property
    def n_scored(self) -> int:
        return int(self.times.searchsorted(self.end, "right")) - self.n_fitted


def catalogue(count: int, slope: float = 1.0, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A ratio of 0.6 and an exponential kernel. Productivity is exp(slope · magnitude), over its mean."""
    random, found = np.random.default_rng(seed), []
    times = random.uniform(0, count * 0.4, round(count * 0.4))
    while len(times):
        marks = random.exponential(1 / 2.3, len(times))
        found.append([times, marks])
        times = np.repeat(times, random.poisson(0.6 * np.exp(slope * marks) * (1 - slope / 2.3)))
        times = (times := times + random.exponential(0.2, len(times)))[times < count * 0.4]
    times, marks = np.concatenate(found, axis=1)
    return np.sort(times), marks[np.argsort(times)]


def neuron(count: int, seed: int = 0) -> np.ndarray:
    """A dead time of 4 ms, a baseline of 10 and a kernel of mass 0.5 and rate 50, by Ogata's thinning."""
    random, times, now, excitation = np.random.default_rng(seed), [], 0.0, 0.0
    while len(times) < count:
        bound = 10 + excitation
        now += (wait := random.exponential(1 / bound))
        excitation *= math.exp(-50 * wait)
        if random.random() * bound < 10 + excitation:
            times.append(now)
            now, excitation = now + 0.004, (excitation + 25) * math.exp(-50 * 0.004)
    return np.array(times)


def ours(stream: Stream, marked: bool = True, **options: Any) -> Callable[[], float]:
    """Fit, and return what scores the fit. So do the peers below."""
    count, marks = stream.n_fitted, stream.marks if marked else None
    model = sh.fit(
        stream.times[:count], marks if marks is None else marks[:count], start=0, end=stream.split, **options
    )
    return partial(model.log_likelihood, stream.times, stream.split, stream.end, marks)


def intensify(stream: Stream, slope: float) -> Callable[[], float]:
    """One exponential, which is its fast path. It does not fit the productivity, so it is given exp(slope · mark)."""
    import intensify as its

    assert stream.marks is not None
    count, unit = stream.n_fitted, stream.split / stream.n_fitted
    times, weights = stream.times / unit, np.exp(slope * stream.marks)
    weights /= weights[:count].mean()
    with warnings.catch_warnings(action="ignore"):
        process = its.MarkedHawkes(0.5, its.ExponentialKernel(0.5, 5.0))
        process = process.fit(times[:count], weights[:count], T=stream.split / unit).process

    def until(count: int, end: float) -> float:
        return process.log_likelihood(times[:count], weights[:count], end / unit) - count * math.log(unit)

    return lambda: until(count + stream.n_scored, stream.end) - until(count, stream.split)


def glm(stream: Stream) -> Callable[[], float]:
    """A Poisson GLM on 10 raised cosines of log lag (Pillow and others, 2008), by scikit-learn.

    Bins are a quarter of the 1 % quantile of the gaps, and the history spans ten mean gaps. The rate is constant within
    a bin and depends on earlier bins only, so its score is that of a point process too.
    """
    from sklearn.linear_model import PoissonRegressor

    gaps = np.diff(stream.times[: stream.n_fitted])
    first = math.ceil(stream.split / max(np.quantile(gaps, 0.01) / 4, gaps.mean() / 100))
    width = stream.split / first
    edges = np.arange(first + math.ceil((stream.end - stream.split) / width) + 1) * width * (1 + 1e-12)
    counts = np.diff(stream.times.searchsorted(edges, "right"))
    lags = np.log(np.arange(1, 10 * gaps.mean() / width) + 1)
    distances = (lags - lags[0]) / np.ptp(lags) * 10 - np.arange(10)[:, None]
    basis = np.pad(1 + np.cos(np.pi / 2 * np.clip(distances, -2, 2)), ((0, 0), (1, 0))) / 2
    history = np.array([signal.fftconvolve(counts, own)[: len(counts)] for own in basis]).T
    fit = PoissonRegressor(alpha=0.1 / first, solver="newton-cholesky").fit(history[:first], counts[:first])
    means = fit.predict(history[first:])
    return lambda: float(counts[first:] @ np.log(means / width) - means.sum())


def scored(stream: Stream, fit: Callable[[Stream], Callable[[], float]], clock: Clock) -> tuple[float, float]:
    """The score, and the seconds of the fit."""
    start, score, stop = clock(), fit(stream), clock()
    return score() / stream.n_scored, stop - start


def row(name: str, own: tuple[float, float], without: float, peer: str, theirs: tuple[float, float]) -> None:
    lost = [what for what, is_lost in (("score", theirs[0] > own[0]), ("time", theirs[1] < own[1])) if is_lost]
    print(
        f"{name:22} {own[0]:7.3f} in {own[1]:5.2f} s, {without:7.3f} without; {peer} {theirs[0]:7.3f} in "
        f"{theirs[1] / own[1]:5.2f} of our time{'; we lose on ' * bool(lost)}{' and '.join(lost)}",
        flush=True,
    )


def catalogues(folder: Path | None) -> Iterator[Stream]:
    yield Stream.of("simulated", *catalogue(50_000))
    yield Stream.of("marks of no use", *catalogue(50_000, slope=0))
    for path in sorted(folder.glob("quakes/*.npz")) if folder else ():
        data = np.load(path)
        yield Stream(path.stem, data["days"], data["magnitudes"], float(data["split"]), float(data["end"]))


def trains(folder: Path | None) -> Iterator[Stream]:
    yield Stream.of("simulated", neuron(10_000))
    if folder:
        yield Stream.of("grasshopper", np.loadtxt(folder / "files/grasshopper_spike_times1.txt") / 1e6)
        cells = sh.read_events(folder / "files/purkinje_spikes.csv", key="unit")
        yield from (Stream.of(f"purkinje {key}", cells.times[cells.keys == key]) for key in np.unique(cells.keys))


def quakes(folder: Path | None, clock: Clock) -> None:
    """intensify gets the best of four slopes, by its held-out score, and the time of that fit alone."""
    print("With marks and without. Scores are per event, in the stream's own unit of time.")
    for stream in catalogues(folder):
        own, without = scored(stream, ours, clock), scored(stream, partial(ours, marked=False), clock)[0]
        theirs = max(scored(stream, partial(intensify, slope=slope), clock) for slope in (0, 1, 1.5, 2.3))
        row(stream.name, own, without, "intensify", theirs)
        if stream.name in ETAS:
            gain = own[0] - ETAS[stream.name]
            report("  above ETAS", f"{gain:+.3f}", "0.025", gain >= 0.025)


def spikes(folder: Path | None, clock: Clock) -> None:
    print("With recovery and without. Scores are per event, above those of a Poisson process.")
    for stream in trains(folder):
        poisson = math.log(stream.n_scored / (stream.end - stream.split)) - 1
        fits = ours, partial(ours, recovery=False), glm
        own, without, theirs = (tuple(np.subtract(scored(stream, fit, clock), [poisson, 0])) for fit in fits)
        row(stream.name, own, without[0], "GLM", theirs)


def speed(count: int, clock: Clock) -> None:
    (times, marks), train = catalogue(count), neuron(count)
    for name, plain, full, most in [
        ("marks", partial(sh.fit, times), partial(sh.fit, times, marks), 2.0),
        ("recovery, where there is none", partial(sh.fit, times, recovery=False), partial(sh.fit, times), 1.25),
        ("recovery, with a dead time", partial(sh.fit, train, recovery=False), partial(sh.fit, train), 1.25),
    ]:
        without, took = best_times([plain, full], 3, clock)
        report(name, f"{took:.2f} s, {took / without:.2f} times that without", str(most), took <= most * without)


def main() -> None:
    parser = peers.arguments(__doc__)
    parser.add_argument("folder", type=Path, nargs="?", metavar="FOLDER")
    parser.add_argument("--events", type=float, default=1e6, help="of the streams that are timed")
    parser.add_argument("--only", nargs="+", choices=["quakes", "spikes", "speed"])
    args = parser.parse_args()
    parts = {
        "quakes": lambda: peers.installed("intensify") and quakes(args.folder, args.clock),
        "spikes": lambda: peers.installed("sklearn") and spikes(args.folder, args.clock),
        "speed": lambda: speed(int(args.events), args.clock),
    }
    threadpool_limits(1)  # Every library gets one core.
    sh.fit(*catalogue(10_000))  # Compile.
    sh.fit(neuron(6000))
    for name in args.only or parts:
        parts[name]()


if __name__ == "__main__":
    main()
