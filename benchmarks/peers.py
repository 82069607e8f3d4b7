"""The other libraries that streamhawk is measured against, behind one signature, and what the benchmarks share.

Each fit takes sorted times on [0, end] and the settings that a user would have to pick. Fits of exponentials come
back as streamhawk models, so that the same code scores everyone. `pip install ".[bench]"` installs the peers.
"""

import argparse
import contextlib
import io
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

from streamhawk.api.model_format import Facts
from streamhawk.api.models import make_model
from streamhawk.core.model.parameters import Component, Parameters

sys.path.append(str(Path(__file__).parents[1]))
from tests import truth

__all__ = ["truth"]

PAPER_ESTIMATOR = {"beta": 5.0, "order": 5, "loss": "least-squares"}
SEVEN_DECAYS = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0)


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--cpu",
        dest="clock",
        action="store_const",
        const=time.process_time,
        default=time.perf_counter,
        help="count processor time instead of elapsed time, for a busy machine",
    )
    return parser


def installed(package: str) -> bool:
    """Whether a peer can run. If it cannot, say so."""
    if not (found := find_spec(package) is not None):
        print(f'{package} is absent, so its figures are left out: pip install ".[bench]"')
    return found


def best_times(calls: Sequence[Callable[[], Any]], repeats: int, clock: Callable[[], float]) -> np.ndarray:
    """Time the calls in turn, so that a busy moment does not fall on one of them alone."""
    seconds = np.empty((repeats, len(calls)))
    for repeat, call in np.ndindex(seconds.shape):
        start = clock()
        calls[call]()
        seconds[repeat, call] = clock() - start
    return seconds.min(axis=0)


def report(name: str, figure: str, target: str = "", met: bool | None = None) -> None:
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"{name:46} {figure:44} {target:22} {verdict}".rstrip(), flush=True)


def peak_megabytes() -> float:
    """This process's peak of resident memory. Unlike ``ru_maxrss``, it is not inherited from the parent."""
    with Path("/proc/self/status").open() as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def paper_stream(count: int, seed: int = 0) -> np.ndarray:
    return truth.PAPER.simulate(count / truth.PAPER.rate * 1.1 + 1000, seed)[:count]


def exponentials(baselines: Any, masses: Any, rates: Any, network: bool = False) -> Any:
    """The model with ``masses[target, source, k]`` at ``rates[k]``. It is not checked: a peer's may be unstable."""
    baselines = np.maximum(np.array(baselines, float, ndmin=1), 1e-300)
    blocks = tuple(
        Component(target, source, float(rates[k]), (np.array([[mass]]), np.zeros((0, 0))))
        for (target, source, k), mass in np.ndenumerate(np.array(masses, float, ndmin=3))
        if mass > 0
    )
    labels = tuple(range(len(baselines))) if network else None
    return make_model(Parameters(baselines, blocks), Facts(labels, 0, 0.0, None, ()))


@dataclass(frozen=True)
class Histogram:
    """A model whose kernel is constant between ``edges``."""

    baseline: float
    edges: np.ndarray
    heights: np.ndarray

    def kernel(self, lags: np.ndarray) -> np.ndarray:
        return np.r_[0, self.heights, 0][np.searchsorted(self.edges, lags, "right")]

    def log_likelihood(self, times: np.ndarray, start: float, end: float) -> float:
        scored = times[(times > start) & (times <= end)]
        older = np.searchsorted(times, scored[:, None] - self.edges)
        masses = np.r_[0, np.cumsum(self.heights * np.diff(self.edges))]
        spent = np.interp(end - times, self.edges, masses) - np.interp(start - times, self.edges, masses)
        intensities = self.baseline - np.diff(older) @ self.heights
        return float(np.log(intensities).sum() - spent.sum() - self.baseline * (end - start))


def tick_learner(streams: list[np.ndarray], decays: Sequence[float], **settings: Any) -> Any:
    """tick's least-squares fit and nothing else, for timing. Its observation ends at the last event."""
    with warnings.catch_warnings(action="ignore"):
        from tick.hawkes import HawkesSumExpKern

        return HawkesSumExpKern(np.array(decays, float), **settings).fit(streams)


def tick_defaults(times: np.ndarray, end: float, decays: Sequence[float]) -> Any:
    """As it comes, it stops early. That is quick, and on a short stream it guards against overfitting."""
    fit = tick_learner([times], decays)
    return exponentials(fit.baseline, fit.adjacency, decays)


def tick_exponentials(times: np.ndarray, end: float, decays: Sequence[float], channels: Any = None) -> Any:
    """Run far beyond tick's default of 100 steps, in a unit of time that suits its step sizes and its penalty."""
    unit = end / len(times)
    streams = [times] if channels is None else [times[channels == code] for code in range(channels.max() + 1)]
    fit = tick_learner([s / unit for s in streams], np.multiply(decays, unit), max_iter=2000, tol=1e-9)
    return exponentials(fit.baseline / unit, fit.adjacency, decays, channels is not None)


def tick_em(times: np.ndarray, end: float, edges: np.ndarray) -> Histogram:
    from tick.hawkes import HawkesEM

    fit, flat = HawkesEM(kernel_discretization=edges), 0.5 / (len(edges) - 1) / np.diff(edges)
    fit.fit([times.copy()], float(end), np.array([len(times) / end / 2]), flat[None, None])
    return Histogram(float(fit.baseline[0]), edges, fit.kernel[0, 0])


def hawkespylib(times: np.ndarray, end: float, decays: Sequence[float]) -> Any:
    """Maximum likelihood for exponentials of equal mass, whose rates it fits from these."""
    from HawkesPyLib.inference import SumExpHawkesProcessInference

    unit, fit, count = end / len(times), SumExpHawkesProcessInference(len(decays)), len(decays)
    start = np.r_[0.5, 0.5, 1 / np.multiply(decays, unit)]
    with contextlib.redirect_stdout(io.StringIO()) as complaint:
        found = fit.estimate(times[times > 0] / unit, end / unit, True, custom_param_vec0=True, param_vec0=start)
    if found is None:
        raise ArithmeticError(complaint.getvalue().strip())
    return exponentials(found[0] / unit, [found[1] / count] * count, 1 / (found[2] * unit))


def intensify(times: np.ndarray, end: float, decays: Sequence[float], online: bool = False) -> Any:
    """Maximum likelihood for exponentials, whose rates it fits from these, or its online gradient steps.

    The online learner takes one exponential. Each step costs a pass over all earlier events, and by the 4,000th
    its steps have shrunk fiftyfold, so it stops there.
    """
    import intensify as its
    from intensify.core.inference.online import OnlineInference

    unit = end / len(times)
    rates = np.multiply(decays, unit).tolist()
    with warnings.catch_warnings(action="ignore"):
        if online:
            process = its.Hawkes(mu=0.5, kernel=its.ExponentialKernel(0.5, float(np.median(rates))))
            OnlineInference(lr=1e-4).fit(process, times[:4000] / unit, None)
            return exponentials(process.mu / unit, [process.kernel.alpha], [process.kernel.beta / unit])
        process = its.Hawkes(mu=0.5, kernel=its.SumExponentialKernel([0.5 / len(rates)] * len(rates), rates))
        process = process.fit(times / unit, T=end / unit).process
    return exponentials(process.mu / unit, process.kernel.alphas, np.divide(process.kernel.betas, unit))


def batch_likelihood(times: np.ndarray, end: float, decays: Sequence[float]) -> Any:
    """Exact maximum likelihood for non-negative exponentials at given rates. It is a reference, not a library."""
    rates = np.array(decays)
    features = np.zeros((len(times), len(rates)))
    for event, fade in enumerate(np.exp(-np.diff(times)[:, None] * rates), 1):
        features[event] = (features[event - 1] + rates) * fade
    totals = np.r_[end, -np.expm1(-(end - times)[:, None] * rates).sum(axis=0)] / len(times)
    features = np.c_[np.ones(len(times)), features] / totals

    def loss(shares: np.ndarray) -> tuple[float, np.ndarray]:
        intensities = features @ shares
        return shares.sum() - np.log(intensities).mean(), 1 - (1 / intensities) @ features / len(times)

    start, bounds = np.full(len(totals), 1 / len(totals)), [(1e-9, None)] + [(0, None)] * len(rates)
    weights = optimize.minimize(loss, start, jac=True, bounds=bounds, tol=1e-12).x / totals
    return exponentials(weights[0], weights[1:], rates)


def decay_ladder(times: np.ndarray, end: float) -> np.ndarray:
    """Rates a factor of 2 apart, from 20 / end to the reciprocal of the 0.2 % quantile of the gaps."""
    gaps = np.diff(times)
    return 2 ** np.arange(np.log2(20 / end), -np.log2(np.quantile(gaps[gaps > 0], 0.002)))
