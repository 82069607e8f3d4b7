"""From statistics to the loss of each channel, and to the rungs that the data can support."""

from functools import cached_property

import numpy as np

from streamhawk.core.arrays import Floats, Indices
from streamhawk.core.links import Dictionary, Link, Loss, choose_links, join_links
from streamhawk.core.menu import Grid, Menu
from streamhawk.core.options import Options
from streamhawk.core.pace import Pace
from streamhawk.core.placement import fastest_rate
from streamhawk.core.sums import Sums

# A block of order P reaches to lags of about 2P/β. The stream must be this many times P/β long to use it.
_SPANS = 10.0
# Least squares is far noisier at a sharp kernel's rates than at slow ones, which one scale for both would drown.
_NOISIEST = 5.0


class Problem:
    """What the fit of every channel shares, given closed sums."""

    def __init__(self, options: Options, sums: Sums, pace: Pace, tick: float) -> None:
        self.options, self.sums, self.pace, self.tick = options, sums, pace, tick
        self.ladder, self.counts, self.duration = sums.ladder, sums.counts, sums.duration
        self.integral = sums.integral()
        # Forgetting weights the loss, and this turns it back into a log-likelihood.
        self.information = float(self.counts.sum()) / max(sums.squared_weights, 1e-300)
        # A channel with no events is given half of one, so that its baseline stays positive.
        self.rates = np.maximum(self.counts, 0.5) / max(self.duration, 1e-100)

    def _supported(self, rates: Floats, orders: Indices) -> Indices:
        """Cut the orders at these rates down to what the data can support."""
        options, spans = self.options, rates * self.duration
        if options.beta is None:
            orders = orders * ((rates * self.pace.finest <= 3) & (rates <= fastest_rate(self.tick)))
        return np.minimum(orders, np.maximum(spans / _SPANS, options.beta is not None)).astype(np.int64)

    @cached_property
    def dictionary(self) -> Dictionary:
        options, ladder = self.options, self.ladder
        # A mixture can blend neighbouring rates. A single block of fixed order cannot, so it gets more of them.
        grid = Grid.of(ladder, 3 if options.order is None else 9)
        offered, orders = self._supported(grid.rates, grid.orders), np.array(ladder.orders)
        if options.fixed:
            offered = orders
        else:
            orders = self._supported(np.array(ladder.rates), orders)
            offered = offered if options.order is None else options.order * (offered >= options.order)
        menu = Menu(grid, offered, self.duration, float(self.counts.mean()), options.order is not None)
        return Dictionary(ladder, orders, menu, options.fixed and ladder.channels == 1)

    @cached_property
    def moments(self) -> Floats:
        """``∫wξξᵀ dt``, the Hessian of least squares."""
        constant, matrix = self.ladder.constant, np.zeros((self.ladder.size,) * 2)
        matrix[:constant, :constant] = self.sums.square()
        matrix[constant], matrix[:, constant] = self.integral, self.integral
        return matrix

    def loss(self, channel: int, hessian: Floats, gradient: Floats) -> Loss:
        """Return a channel's loss, given its expansion.

        The bounds ``Σ_j Γ_ij Λ_j ≤ γ Λ_i`` are linear, and keep the spectral radius within ``γ`` by the
        Collatz–Wielandt formula.
        """
        limit, rate = self.options.max_branching, self.rates[channel]
        bounds = np.where(self.counts > 1.5, limit * rate / self.rates, 0.0)
        if self.dictionary.forced:
            bounds[:] = limit
        floor = rate * min(0.5 / max(self.counts[channel], 1), (1 - limit) / 2)
        if self.options.loss == "likelihood":
            scale = self.information
            return Loss(hessian * scale, (gradient - self.integral) * scale, None, bounds, floor)
        assert self.sums.cross is not None
        # The noise of least squares grows with the intensity, so measure it where the features are large.
        plain = np.append(np.arange(self.ladder.offsets[1]), self.ladder.constant)
        if len(self.dictionary.rungs):
            plain = plain[np.append(np.isin(plain[:-1] // self.ladder.channels, self.dictionary.rungs), True)]
        ratios = hessian.diagonal()[plain] / np.maximum(self.moments.diagonal()[plain], 1e-300)
        scale = self.information / float(np.clip(ratios.mean(), rate, _NOISIEST * rate))
        noise = hessian * (scale**2 / max(self.information, 1e-300))
        return Loss(self.moments * scale, self.sums.cross[channel] * scale, noise, bounds, floor)

    def fit(self, channel: int, loss: Loss) -> tuple[Floats, dict[int, Link], float]:
        """Return a channel's row of masses and baseline, its links, and the variance of its baseline."""
        constant = self.ladder.constant
        if self.counts[channel] < 1.5:
            row = np.zeros(self.ladder.size)
            row[constant] = self.rates[channel]
            return row, {}, float(self.rates[channel] / max(self.duration, 1e-100))
        links = choose_links(loss, self.dictionary)
        row, variance = join_links(loss, links, constant)
        return row, links, variance
