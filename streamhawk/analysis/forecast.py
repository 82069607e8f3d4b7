"""How many events come next, given a model and the present state."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import expm

from streamhawk.core.arrays import Floats
from streamhawk.core.design.moving.outlook import Outlook
from streamhawk.core.model.parameters import Parameters
from streamhawk.core.model.predictor import Predictor
from streamhawk.core.model.simulation import Family, Lags
from streamhawk.core.threads import one_thread
from streamhawk.errors import InputError

# The paths that are simulated for quantiles: as many as hold about this many events in all, within these bounds.
_PATHS, _FEWEST_PATHS, _EVENTS = 4000, 400, 4e6
# With a recovery the events must be sorted, so there are fewer: these events, and at least these paths.
_THINNED = 2e6, 50
# The mean share of a path that is left out at each end, so that the count does not depend on a timer's phase.
_MARGIN = 0.1
# The steps in which the mean follows a baseline that moves.
_STEPS = 256
# After this many of the slowest time scale, nothing is left of the state.
_SETTLED = 1e4


class Forecast:
    """The number of events in the next ``horizon``. For a network, results have one entry per channel.

    The kernel is taken as exact, so the quantiles leave out its error. They allow for that of a level that moves.
    """

    def __init__(
        self, parameters: Parameters, predictor: Predictor, horizon: float, outlooks: dict[int, Outlook], network: bool
    ) -> None:
        self._predictor, self._network, self._random = predictor, network, np.random.default_rng(0)
        self._present = predictor.bank.features(predictor.state)
        self.horizon, self._now = horizon, predictor.now + predictor.origin
        self._parameters = replace(parameters, courses={channel: course for channel, (course, _) in outlooks.items()})
        self._level_variances = {channel: variance for channel, (_, variance) in outlooks.items()}

    @property
    def mean(self) -> Any:
        """The expected count, in closed form, or with a recovery by seeded simulation."""
        return self._means.copy() if self._network else float(self._means[0])

    def quantile(self, q: Any) -> Any:
        """The count that is not exceeded with probability ``q`` (a number or a list), by seeded simulation."""
        levels = np.asarray(q)
        if levels.dtype.kind not in "fiu" or not ((levels >= 0) & (levels <= 1)).all():
            raise InputError(f"q must be a probability from 0 to 1, or a list of them, not {q!r}")
        counts = np.quantile(self._counts, levels, axis=0, method="inverted_cdf")
        return counts if self._network else counts[..., 0] if levels.ndim else float(counts[0])

    def __getstate__(self) -> dict[str, Any]:
        """Keep the results alone, so that a pickle names none of the engine's classes."""
        return {name: getattr(self, name) for name in ("horizon", "_network", "_means", "_counts")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ |= {"_now": 0.0, "_level_variances": {}, "_random": np.random.default_rng(0)} | state

    def __repr__(self) -> str:
        return f"Forecast(horizon={self.horizon:g}, mean={np.round(self.mean, 2)})"

    @cached_property
    def _unhindered(self) -> Floats:
        return self._expected(self.horizon)

    def _expected(self, horizon: float) -> Floats:
        """The mean counts with no recovery.

        The mean state obeys ``χ' = Aχ + Bλ`` and the count ``N' = λ``, with ``λ = c + Θχ``: a linear system.
        """
        bank, courses = self._predictor.bank, self._parameters.courses
        size, channels, speeds = bank.size, bank.channels, np.abs(bank.jumps)
        steps = _STEPS if courses and horizon else 1
        length, baselines = horizon / steps, np.tile(self._predictor.baselines, (steps, 1))
        for channel, course in courses.items() if horizon else ():
            edges = self._now + length * np.arange(steps + 1)
            baselines[:, channel] = course.integrals(edges) / length if edges[1] > edges[0] else course.at(edges[:-1])
        # The state is χ/β and the baselines over their means, so that no entry depends on the user's unit.
        intensity = np.hstack([self._predictor.masses * speeds, np.diag(self._predictor.baselines)])
        inputs, system = size + channels, np.zeros((size + 2 * channels,) * 2)
        system[:size, :size] = bank.apply_generator(np.eye(size), 0.0)
        system[:size, :inputs] += np.sign(bank.jumps)[:, None] * intensity[bank.sources]
        system[inputs:, :inputs] = intensity
        # Long after the slowest mode has died the count only grows at its stationary rate.
        span = min(length, _SETTLED / (min(bank.rates) * (1 - self._parameters.radius)))
        with one_thread():
            step = expm(system * span)[:, :inputs]
        step[inputs:] += intensity @ step[:inputs] * (length - span)
        state, counts = np.append(self._present / speeds, np.ones(channels)), np.zeros(channels)
        for shares in baselines / self._predictor.baselines:
            state[size:] = shares
            state, added = np.split(step @ state, [inputs])
            counts += added
        return np.maximum(counts, 0.0)

    @cached_property
    def _means(self) -> Floats:
        return self._simulated.mean(axis=0) if self._parameters.recoveries else self._unhindered

    @cached_property
    def _simulated(self) -> Floats:
        """Simulated counts, one row per path.

        Where there would be too many events, only a share of them is drawn, and the deviations are scaled up. With no
        recovery a count is a sum of independent families, so a share of those gives the exact mean and variance. A
        recovery ties the families together, so a share of the horizon is drawn instead, between random ends.
        """
        random, channels, mean = self._random, len(self._unhindered), max(self._unhindered.sum(), 1e-9)
        recovers = bool(self._parameters.recoveries)
        events, fewest = _THINNED if recovers else (_EVENTS, _FEWEST_PATHS)
        paths = int(np.clip(events / mean, fewest, _PATHS))
        share, family = min(1.0, events / (paths * mean)), Family(self._parameters, random, self._now)
        end, copies = (self.horizon * share, paths) if recovers else (self.horizon, paths * share)
        roots = [family.immigrants(0.0, end, copies)]
        for target, lags in self._unborn():
            count = random.poisson(lags.mass * copies)
            roots.append((lags.draw(count, random), np.full(count, target)))
        times, targets = map(np.concatenate, zip(*roots, strict=True))
        tree = family.grow(times, targets, end)
        owners = random.integers(paths, size=len(times))[tree.roots]
        margins = random.uniform(0.0, 2 * _MARGIN * end * (recovers and share < 1), (2, paths))
        starts, ends = margins[0], end - margins[1]
        counted = np.flatnonzero(tree.times <= ends[owners])
        if recovers:
            counted = counted[np.argsort(tree.times[counted])]
            lasts = np.tile(self._predictor.lasts - self._predictor.now, (paths, 1))
            counted = counted[family.survivors(tree, counted, owners[counted], lasts)[counted]]
            counted = counted[tree.times[counted] >= starts[owners[counted]]]
        counts = np.bincount(owners[counted] * channels + tree.channels[counted], minlength=paths * channels)
        drawn = counts.reshape(paths, channels).astype(np.float64)
        if share == 1:
            return drawn
        if not recovers:
            return self._unhindered + (drawn - drawn.mean(axis=0)) / np.sqrt(share)
        shares = (ends - starts)[:, None] / self.horizon
        rates = drawn.sum(axis=0) / shares.sum()
        inside = (self._expected(end * (1 - _MARGIN)) - self._expected(end * _MARGIN)) / (share * (1 - 2 * _MARGIN))
        return rates * self._unhindered / inside + (drawn - rates * shares) / np.sqrt(shares)

    @cached_property
    def _counts(self) -> Floats:
        drawn, random = self._simulated.copy(), self._random
        for channel, variance in self._level_variances.items():
            drawn[:, channel] *= random.gamma(1 / variance, variance, len(drawn))
        return np.maximum(np.round(drawn), 0)

    def _unborn(self) -> list[tuple[int, Lags]]:
        """The children that past events have yet to have. Their density is again a Laguerre series."""
        bank, found = self._predictor.bank, []
        for part in self._parameters.components:
            order = len(part.masses)
            state = self._present[bank.by_pole[bank.rates.index(part.beta)][:order] + part.source]
            overlap = np.append(np.correlate(part.masses, state, "full")[order - 1 :], 0.0)
            found.append((part.target, Lags(part.beta, (overlap[:-1] + overlap[1:]) / part.beta)))
        return found
