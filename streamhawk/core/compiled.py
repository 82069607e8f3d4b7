"""The loops that run once per event.

A *lane* is one Laguerre rate listening to one channel, and ``lanes`` has three rows: the rate, the channel and
the order of each. A state has shape ``(order + 1, lanes)``: row ``k`` holds ``χ_k`` just before the present
time, and the last row counts the events at the present time. Keeping those apart lets simultaneous events not
see one another.

Nothing here checks shapes or values: callers do.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from streamhawk.core.arrays import Codes, Floats, Indices
from streamhawk.core.options import MAX_ORDER
from streamhawk.core.simd import CUTOFF, WIDTH, decay, equal, fill, larger, largest, load, store, total

_Function = TypeVar("_Function", bound=Callable[..., Any])

_RECIPROCALS = 1.0 / np.arange(1, MAX_ORDER + 1)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)

# A stuck clock must not hold events back for ever, so longer runs of equal stamps are cut here.
MAX_TIES = 2**18
# Fewer events than this do not repay the joins between stretches that run side by side.
LONG_RUN = 128


def compiled(function: _Function) -> _Function:
    """Compile on first use, and keep the result on disk if any cache folder is writable."""
    try:
        return cast(_Function, numba.njit(function, cache=True, nogil=True, error_model="numpy"))
    except RuntimeError:
        return cast(_Function, numba.njit(function, nogil=True, error_model="numpy"))


def _inlined(function: _Function) -> _Function:
    return cast(_Function, cast(Any, numba.njit)(function, forceinline=True, error_model="numpy", _nrt=False))


def is_cached() -> bool:
    """Whether an earlier run has left compiled code that is still valid, so that this one starts quickly."""
    # Only numba knows what makes its index stale: a reinstalled file is newer than the index, yet still matches it.
    index = getattr(cast(Any, sweep)._cache, "_cache_file", None)
    return index is not None and bool(index._load_index())


@_inlined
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
    jump, tiny = load(state, counts) * rates, larger(rates * 1e-60, 0.0)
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
        # Rounding a faded state to zero keeps slow subnormal numbers out of later sums.
        store(state, k * width + lane, (value + tiny) - tiny)
    store(state, counts, fill(0.0))


@compiled
def step(state: Floats, lanes: Floats, gap: float, code: int | np.int64, column: Floats) -> None:
    """Let ``gap`` pass, then count an event of channel ``code``. A negative code counts none."""
    width = state.shape[1]
    counts = (state.shape[0] - 1) * width
    for lane in range(0, width, WIDTH):
        if gap > 0:
            _propagate(state, lane, int(lanes[2, lane]), load(lanes, lane), fill(gap), column)
        store(state, counts + lane, load(state, counts + lane) + equal(load(lanes, width + lane), code))


@compiled
def sweep(
    times: Floats,
    codes: Codes,
    weights: Floats,
    now: float,
    state: Floats,
    lanes: Floats,
    offsets: Indices,
    pairs: Floats,
    rows: Floats,
) -> None:
    """Run the state over the events, and write ``ξ = (χ(t_r−), 1)`` of each into ``rows``.

    Level ``k`` of the state goes to the columns from ``offsets[k]`` to ``offsets[k + 1]``. ``pairs[i, j]`` gains
    the weighted number of earlier simultaneous events in ``j`` of each event in ``i``. ``rows`` needs one spare
    row, since whole vectors are written.
    """
    order, width, size = state.shape[0] - 1, state.shape[1], rows.shape[1]
    column = np.empty(MAX_ORDER * WIDTH)
    for r in range(len(times)):
        if times[r] == now:
            for j in range(pairs.shape[0]):
                pairs[codes[r], j] += weights[r] * state[order, j]
        step(state, lanes, times[r] - now, np.int64(codes[r]), column)
        now = times[r]
        for k in range(order):
            for lane in range(0, offsets[k + 1] - offsets[k], WIDTH):
                store(rows, r * size + offsets[k] + lane, load(state, k * width + lane))
        store(rows, r * size + offsets[order], fill(0.0))
        rows[r, offsets[order]] = 1.0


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
            r = lane * length + s
            store(rows, (r + 1) * rows.shape[1] - WIDTH, fill(0.0))
            rows[r, order] = 1.0
        for k in range(order):
            for lane in range(WIDTH):
                rows[lane * length + s, k] = state[k, lane]
    for k in range(order + 1):
        ending = state[k, WIDTH - 1]
        store(state, k * WIDTH, fill(0.0))
        state[k, 0] = ending
    return WIDTH * length


@compiled
def add_rows(rows: Floats, codes: Codes, weights: Floats, out: Floats) -> None:
    """Add each weighted row to its channel's row of ``out``."""
    size, first = rows.shape[1], 0
    while first < len(codes):
        last = first + 1
        while last < min(first + 32, len(codes)) and codes[last] == codes[first]:
            last += 1
        for f in range(0, size, WIDTH):
            value = fill(0.0)
            for r in range(first, last):
                value = value + load(rows, r * size + f) * weights[r]
            store(out, codes[first] * size + f, load(out, codes[first] * size + f) + value)
        first = last


@compiled
def weigh(
    rows: Floats,
    picks: Indices,
    weights: Floats,
    guide: Floats,
    guard: Floats,
    relief: float,
    least: float,
    first: int,
    stride: float,
    boost: float,
    intensities: Floats,
    slopes: Floats,
    sample: Floats,
) -> int:
    """Expand the log-likelihood of the picked rows about ``λ̂ = max(guideᵀξ, relief · guard · ξ, least)``.

    ``slopes`` gains ``Σ wξ/λ̂``, and in its second row the same sum as a sample of the rows estimates it. The
    sample is scaled so that ``sampleᵀ sample`` estimates ``Σ wξξᵀ/λ̂²``. It takes one row in ``stride``, chosen by
    the index ``first + i``, and more of those that bear on a fast rate. The third row of ``slopes`` is the first
    without relief, for the guarded features. Returns the size of the sample.
    """
    size, taken = rows.shape[1], 0
    for i in range(len(picks)):
        row, weight = picks[i] * size, weights[picks[i]]
        dot, floor = fill(0.0), fill(0.0)
        for f in range(0, size, WIDTH):
            dot = dot + load(guide, f) * load(rows, row + f)
        for f in range(0, len(guard), WIDTH):
            floor = larger(floor, load(guard, f) * load(rows, row + f))
        peak = largest(floor)
        intensities[i] = max(total(dot), max(relief * peak, least))
        inverse, guarded = 1.0 / intensities[i], weight / max(intensities[i], peak)
        for f in range(0, len(guard), WIDTH):
            store(slopes, 2 * size + f, load(slopes, 2 * size + f) + load(rows, row + f) * guarded)
        for f in range(0, size, WIDTH):
            store(slopes, f, load(slopes, f) + load(rows, row + f) * (weight * inverse))
        # Multiples of the golden ratio fill [0, 1) evenly and fall in step with no period.
        draw = np.int64((np.uint64(first + i) * _GOLDEN) >> np.uint64(11)) * 2.0**-53
        stands_for = max(1.0, stride / max(1.0, boost * peak * inverse))
        if draw * stands_for < 1.0:
            root = np.sqrt(weight * stands_for)
            for f in range(0, size, WIDTH):
                scaled = load(rows, row + f) * (root * inverse)
                store(sample, taken * size + f, scaled)
                store(slopes, size + f, load(slopes, size + f) + scaled * root)
            taken += 1
    return taken


@_inlined
def _dot(state: Floats, readout: Floats, start: int) -> float:
    value = fill(0.0)
    for f in range(0, state.size, WIDTH):
        value = value + load(state, f) * load(readout, start + f)
    return float(total(value))


@compiled
def trace(times: Floats, codes: Codes, now: float, state: Floats, lanes: Floats, readout: Floats, out: Floats) -> None:
    """Run a model's state over the entries, and write what it expected of each.

    ``readout[i]`` holds two arrays shaped like the state: the masses of channel ``i``, and their tails.
    ``out[r, i]`` becomes its excitation just before entry ``r``, and the integral of that since the entry before.
    """
    column = np.empty(MAX_ORDER * WIDTH)
    for r in range(len(times)):
        for i in range(readout.shape[0]):
            out[r, i, 1] = _dot(state, readout, (2 * i + 1) * state.size)
        step(state, lanes, times[r] - now, np.int64(-1), column)
        for i in range(readout.shape[0]):
            out[r, i, 0] = max(_dot(state, readout, 2 * i * state.size), 0.0)
            out[r, i, 1] = max(out[r, i, 1] - _dot(state, readout, (2 * i + 1) * state.size), 0.0)
        step(state, lanes, 0.0, np.int64(codes[r]), column)
        now = times[r]


@_inlined
def _uniform(counter: int) -> float:
    """A number in (0, 1) that depends on ``counter`` alone, by the SplitMix64 finaliser."""
    z = np.uint64(counter + 1) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52)


@compiled
def spread(stamps: Floats, codes: Codes, count: int, tick: float, first: int, floor: float) -> None:
    """Move the first ``count`` events, in place, to independent uniform times within their tick.

    Equal stamps come out sorted and in shuffled order. They stop short of the next stamp, and nothing ends up
    before ``floor``. The draws depend only on each event's index ``first + r``.
    """
    begin = 0
    while begin < count:
        stamp, end = stamps[begin], begin + 1
        while end < min(count, begin + MAX_TIES) and stamps[end] == stamp:
            end += 1
        width = tick
        if end < len(stamps) and stamps[end] > stamp:
            width = min(width, stamps[end] - stamp)
        if end == begin + 1:
            stamps[begin], whole = _uniform(3 * (first + begin)), 1.0
        else:
            # Running sums of exponentials, over their total, are sorted uniform draws.
            whole = 0.0
            for r in range(begin, end):
                whole -= np.log(_uniform(3 * (first + r)))
                stamps[r] = whole
                other = begin + int(_uniform(3 * (first + r) + 1) * (r - begin + 1))
                codes[r], codes[other] = codes[other], codes[r]
            whole -= np.log(_uniform(3 * (first + begin) + 2))
        for r in range(begin, end):
            floor = max(floor, stamp + width * stamps[r] / whole)
            stamps[r] = floor
        begin = end


@compiled
def solve_lyapunov(rates: Floats, shift: float, right: Floats) -> Floats:
    """Solve ``(A + sI) M + M (A + sI)ᵀ = right``, with both indexed ``[k, lane, k', lane']``.

    With the shift matrix ``N``, ``(I + N)(A + sI) = (β + s) N − (β − s) I``. Multiplying by ``I + N`` on both
    sides therefore ties each entry to three earlier ones.
    """
    order, lanes = right.shape[0], right.shape[1]
    out = np.empty(right.shape)
    for k in range(order):
        for a in range(lanes):
            for j in range(order):
                for b in range(lanes):
                    p, q = rates[a], rates[b]
                    value = -right[k, a, j, b]
                    if k:
                        value += (p - q + 2 * shift) * out[k - 1, a, j, b] - right[k - 1, a, j, b]
                    if j:
                        value += (q - p + 2 * shift) * out[k, a, j - 1, b] - right[k, a, j - 1, b]
                    if k and j:
                        value += (p + q + 2 * shift) * out[k - 1, a, j - 1, b] - right[k - 1, a, j - 1, b]
                    out[k, a, j, b] = value / (p + q - 2 * shift)
    return out
