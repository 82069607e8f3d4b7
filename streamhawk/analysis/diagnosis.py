"""Plain warnings about a fit."""

import numpy as np

from streamhawk.core.fit import pool
from streamhawk.core.fit.problem import FEWEST, Problem
from streamhawk.core.model.parameters import Parameters

_FEW_EVENTS = 200
# Less of an event's offspring than this is not worth a warning.
_NOTABLE = 0.05
# A lag is slow if it spans this many gaps, and fits into the observed time fewer than this many times.
_SLOW_GAPS, _SLOW_SPANS = 30, 300


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def diagnose(parameters: Parameters, problem: Problem, n_events: int) -> tuple[str, ...]:
    """Return one sentence for each reason to doubt the model."""
    options, found = problem.options, []
    events = float(problem.counts.sum()) * problem.information
    if events < _FEW_EVENTS * options.n_channels:
        found.append(f"Too few events ({events:,.0f}) for a reliable kernel: treat this model as a rough guess.")
    for label, count in zip(options.channels or (), problem.counts, strict=False):
        if count < FEWEST:
            found.append(f"Channel {label!r} has {'one event' if count >= 0.5 else 'no events'}, so it has no links.")
    if (marked := sum(own.count for own in problem.sums.marks)) and marked < n_events:
        found.append(f"{n_events - marked:,} of the {n_events:,} events had no mark, and count as average.")
    loads = parameters.adjacency @ problem.rates / problem.rates
    if bound := set(np.flatnonzero(loads > options.max_branching - 1e-4).tolist()):
        cause = "the stream may be explosive, or its rate may have changed."
        if bound <= parameters.recoveries.keys():
            cause = (
                "a slow recovery and a heavy kernel can pass for one another, so trust the intensity and not the "
                "branching ratio. The stream need not be explosive."
            )
        found.append(f"The fit is at the stability bound ({options.max_branching:g}): {cause}")

    shares = problem.rates / problem.rates.sum()

    def offspring(beyond: float = 0.0, slowest: float = 0.0, fastest: float = np.inf) -> float:
        """The children of an average event that come after a lag, through the rates in a range."""
        components = [part for part in parameters.components if slowest <= part.beta <= fastest]
        return sum(float(part.tail(np.array(beyond))) * shares[part.source] for part in components)

    whole = offspring()
    if problem.bent:
        found.append(
            f"The stamps come in bunches every {_rounded(problem.tick)}, as when a logger polls or nudges them, so "
            "they were taken as rounded to that. If the bunches are real, set resolution to 0."
        )
    if problem.tick and (within := whole - offspring(problem.tick)) > max(_NOTABLE, whole / 4):
        found.append(
            f"{within / whole:.0%} of the kernel's mass lies under the clock's tick ({_rounded(problem.tick)}), "
            "where its shape cannot be seen. The branching ratio still holds."
        )
    found += _other_readings(parameters)
    slow = max(problem.duration / _SLOW_SPANS, _SLOW_GAPS / float(problem.rates.sum()))
    if len(problem.layout.kinds) == 1 and (late := offspring(slow)) > 2 * _NOTABLE:
        found.append(
            f"The rate is likely drifting: {late:.2f} of the branching ratio comes from lags above {_rounded(slow)}, "
            "where excitation cannot be told from a changing baseline. Use the default loss and baseline, or half_life."
        )
    rates = problem.support().dictionary.rates.tolist()
    if len(rates) > 1:
        if offspring(fastest=1.5 * rates[0]) > 2 * _NOTABLE:
            found.append(
                f"Kernel mass lies at the slow edge of the range (lags near {_rounded(1 / rates[0])}), and may go "
                "beyond. Observe for longer, or widen timescales."
            )
        if offspring(slowest=rates[-1] / 1.5) > 2 * _NOTABLE and rates[-1] * problem.tick < 1:
            found.append(
                f"Kernel mass lies at the fast edge of the range (lags near {_rounded(1 / rates[-1])}), and may go "
                "beyond. Widen timescales, or set resolution if the times are rounded."
            )
    return tuple(found)


def _other_readings(parameters: Parameters) -> list[str]:
    """Say what the data leave open."""
    if (other := parameters.alternative) is not None and _is_pooled(other) and not _is_pooled(parameters):
        return [
            "The channels rise and fall together. This is taken for an input that they share, and only the links that "
            f"stand out from it are kept. If instead every channel excites every other, the branching ratio is "
            f"{other.radius:.2f}. Its interval spans both."
        ]
    if other is not None:
        drifting, steady = sorted((parameters.radius, other.radius))
        return [
            f"The data cannot tell a drifting baseline from slow excitation: the branching ratio is {drifting:.2f} "
            f"with the one and {steady:.2f} with the other. Its interval spans both."
        ]
    if _is_pooled(parameters):
        return ["Every channel seems to excite every other. An input that they share would look the same."]
    return []


def _is_pooled(parameters: Parameters) -> bool:
    """Whether the network is large enough to have a pool, and enough of its channels have links from all."""
    links = parameters.adjacency[:, parameters.adjacency.any(axis=0)]
    return bool(links.shape[1] >= pool.FEWEST_CHANNELS and links.all(axis=1).mean() >= pool.REACH)
