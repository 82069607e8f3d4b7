"""The loops that run a filter bank over events.

A *lane* is one pole listening to one channel, and ``lanes`` has three rows: the rate, the channel and the order of
each. A *state* has shape ``(order + 1, lanes)``: row ``k`` holds ``χ_k`` just before the present time, and the last
row counts the events at the present time. Keeping those apart lets simultaneous events not see one another.

Nothing here checks shapes or values: callers do.
"""

from typing import Any, NamedTuple

import numpy as np

from streamhawk.core.arrays import Codes, Floats, Indices
from streamhawk.core.compiler.jit import compiled, inlined
from streamhawk.core.compiler.simd import CUTOFF, WIDTH, decay, equal, fill, larger, load, store
from streamhawk.core.options import MAX_ORDER

_RECIPROCALS = 1.0 / np.arange(1, MAX_ORDER + 1)
# Fewer events than this do not repay the joins between stretches that run side by side.
LONG_RUN = 128
# A state that has faded to this share of one event's jump is rounded to zero, which keeps slow subnormal numbers out
# of later sums.
_FADED = 1e-60
_USUAL_ORDER = 10


class Events(NamedTuple):
    """Entries, as the loops take them."""

    times: Floats
    codes: Codes
    amounts: Floats  # what each counts for. Empty means 1 for each

    def part(self, begin: int, end: int | None = None) -> "Events":
        return Events(self.times[begin:end], self.codes[begin:end], self.amounts[begin:end])


@compiled
def scratch() -> Floats:
    """The working space that ``step`` needs."""
    return np.empty(MAX_ORDER * WIDTH)


@inlined
def _propagate(state: Floats, lane: int, order: int, rates: Any, gaps: Any, column: Floats) -> None:
    """Let ``gaps`` pass for one vector of lanes: ``χ ← e^{AΔ}(χ + kB)`` after ``k`` simultaneous events.

    ``e^{AΔ}`` is lower-triangular Toeplitz. Its first column is ``(−1)^k L_k^{(−1)}(2βΔ) e^{−βΔ}``, whose
    recursion loses nothing to cancellation when the gap is tiny.
    """
    width = state.shape[1]
    counts = (state.shape[0] - 1) * width + lane
    x = rates * gaps
    entry, before = decay(x), fill(0.0)
    twice = larger(x * -2.0, -2.0 * CUTOFF) * -1.0
    jump, tiny = load(state, counts) * rates, larger(rates * _FADED, 0.0)
    for k in range(order):
        store(column, k * WIDTH, entry)
        store(state, k * width + lane, load(state, k * width + lane) + jump)
        jump = jump * -1.0
        share = _RECIPROCALS[k]
        entry, before = (twice - 2.0 * k) * share * entry - before * ((k - 1.0) * share), entry
    for k in range(order - 1, -1, -1):
        value = fill(0.0)
        for j in range(k + 1):
            value = value + load(column, (k - j) * WIDTH) * load(state, j * width + lane)
        store(state, k * width + lane, (value + tiny) - tiny)
    store(state, counts, fill(0.0))


@compiled
def step(state: Floats, lanes: Floats, gap: float, code: int | np.int64, amount: float, column: Floats) -> None:
    """Let ``gap`` pass, then count ``amount`` events of channel ``code``. A negative code counts none."""
    width = state.shape[1]
    counts = (state.shape[0] - 1) * width
    for lane in range(0, width, WIDTH):
        if gap > 0:
            # With the order as a constant, the compiler unrolls the loops for the usual ones.
            order, rates, gaps = int(lanes[2, lane]), load(lanes, lane), fill(gap)
            if order == 1:
                _propagate(state, lane, 1, rates, gaps, column)
            elif order == _USUAL_ORDER:
                _propagate(state, lane, _USUAL_ORDER, rates, gaps, column)
            else:
                _propagate(state, lane, order, rates, gaps, column)
        store(state, counts + lane, load(state, counts + lane) + equal(load(lanes, width + lane), code) * amount)


@compiled
def sweep(events: Events, now: float, state: Floats, lanes: Floats, offsets: Indices, rows: Floats) -> None:
    """Run the state from ``now`` over the events, and write the features ``χ(t_r−)`` of each into ``rows``.

    Level ``k`` of the state goes to the columns from ``offsets[k]`` to ``offsets[k + 1]``, and later columns become 0.
    ``rows`` needs one spare row, since whole vectors are written.
    """
    order, width, size = state.shape[0] - 1, state.shape[1], rows.shape[1]
    (times, codes, amounts), column = events, scratch()
    for r in range(len(times)):
        step(state, lanes, times[r] - now, np.int64(codes[r]), amounts[r] if len(amounts) else 1.0, column)
        now = times[r]
        for k in range(order):
            for lane in range(0, offsets[k + 1] - offsets[k], WIDTH):
                store(rows, r * size + offsets[k] + lane, load(state, k * width + lane))
        for rest in range(offsets[order], size, WIDTH):
            store(rows, r * size + rest, fill(0.0))


@compiled
def sweep_stretches(times: Floats, now: float, state: Floats, rate: float, reach: float, rows: Floats) -> int:
    """Do the work of ``sweep`` for a single lane, by running eight stretches of the stream side by side.

    A first pass finds what each stretch's own events leave behind, from as many of its last as lie within ``reach``.
    The system is linear, so these join into every stretch's exact starting state, and a second pass writes the rows.
    Returns how many events were done, which is 0 if there are ties.
    """
    # An odd length keeps the stretches' rows from competing for the same lines of the cache.
    order, length = state.shape[0] - 1, max((len(times) // WIDTH - 1) | 1, 0)
    gaps, spans, tied, lead = np.empty(length * WIDTH), np.empty(WIDTH), length == 0, 1
    for lane in range(WIDTH if length else 0):
        first, last = lane * length, (lane + 1) * length - 1
        before = times[first - 1] if lane else now
        spans[lane] = times[last] - before
        for s in range(length):
            gaps[s * WIDTH + lane] = times[first + s] - before
            tied |= times[first + s] == before
            before = times[first + s]
        while lead < length and times[last] - times[last - lead] < reach:
            lead += 1
    if tied:
        return 0
    column, own, faded = np.empty(MAX_ORDER * WIDTH), np.zeros(state.shape), np.empty(state.shape)
    for s in range(length - lead, length):
        _propagate(own, 0, order, fill(rate), load(gaps, s * WIDTH), column)
        store(own, order * WIDTH, fill(1.0))
    for lane in range(1, WIDTH):
        for k in range(order + 1):
            store(faded, k * WIDTH, load(state, k * WIDTH))
        _propagate(faded, 0, order, fill(rate), load(spans, 0), column)
        for k in range(order + 1):
            state[k, lane] = own[k, lane - 1] + faded[k, lane - 1]
    for s in range(length):
        _propagate(state, 0, order, fill(rate), load(gaps, s * WIDTH), column)
        store(state, order * WIDTH, fill(1.0))
        for lane in range(WIDTH):
            for rest in range(order // WIDTH * WIDTH, rows.shape[1], WIDTH):
                store(rows, (lane * length + s) * rows.shape[1] + rest, fill(0.0))
        for k in range(order):
            for lane in range(WIDTH):
                rows[lane * length + s, k] = state[k, lane]
    for k in range(order + 1):
        ending = state[k, WIDTH - 1]
        store(state, k * WIDTH, fill(0.0))
        state[k, 0] = ending
    return WIDTH * length
