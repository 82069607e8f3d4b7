"""Split the excitation that one channel causes by the marks of the events that caused it.

Only the events of the batch are followed, so no state is kept. What earlier ones caused counts with the baseline.
"""

from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import Codes, Floats, Indices
from streamhawk.core.compiler.jit import compiled
from streamhawk.core.compiler.simd import WIDTH, fill, larger, load, store
from streamhawk.core.design import filters
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.design.laguerre import tail_masses
from streamhawk.core.design.marks.learning import Offspring


class Parents(NamedTuple):
    """The entries of a batch."""

    gaps: Floats  # the time observed just before each
    codes: Codes
    places: Floats  # of each mark among the knots; NaN for an event of another channel, or with no mark
    amounts: Floats  # the productivities
    intensities: Floats
    weights: Floats


def offspring(bank: FilterBank, masses: Floats, source: int, parents: Parents) -> Offspring | None:
    """``masses`` has a row over the bank's features for each target. Returns None if the source excites nothing."""
    kernels = [masses[:, features + source] for features in bank.by_pole]
    orders = np.array([len(np.trim_zeros(np.abs(own).sum(axis=0), "b")) for own in kernels])
    poles = [pole for pole in np.argsort(-orders, kind="stable").tolist() if orders[pole]]
    if not poles:
        return None
    # In this bank each knot takes the place of a channel, so a vector of lanes is one pole.
    own = FilterBank(tuple(bank.rates[pole] for pole in poles), tuple(orders[poles].tolist()), WIDTH)
    readout = np.zeros((len(masses), len(poles), own.orders[0]))
    for place, pole in enumerate(poles):
        readout[:, place, : orders[pole]] = kernels[pole][:, : orders[pole]]
    tails = tail_masses(readout.sum(axis=0)) / np.array(own.rates)[:, None]
    found = Offspring(np.zeros((len(parents.gaps), WIDTH)), np.zeros(WIDTH), parents.weights * (parents.codes >= 0))
    _split(parents, own.rest(), own.lanes, orders[poles], readout, tails, found)
    return found


@compiled
def _split(
    parents: Parents, state: Floats, lanes: Floats, orders: Indices, readout: Floats, tails: Floats, out: Offspring
) -> None:
    """``readout[target, pole]`` are the masses, and ``tails[pole]`` reads the children that are still to come."""
    width, present, column, mass = state.shape[1], state[-1], filters.scratch(), readout.sum()
    expected, unborn, born = fill(0.0), fill(0.0), np.zeros(WIDTH)
    for r in range(len(parents.gaps)):
        filters.step(state, lanes, parents.gaps[r], np.int64(-1), 0.0, column)
        target, excitation, left = max(parents.codes[r], 0), fill(0.0), fill(0.0)
        for pole in range(len(orders)):
            for k in range(orders[pole]):
                value = load(state, k * width + pole * WIDTH)
                excitation, left = excitation + value * readout[target, pole, k], left + value * tails[pole, k]
        left = left + load(present, 0) * mass
        expected = expected + (unborn - left) * parents.weights[r]
        if parents.codes[r] < 0:
            state[:], unborn = 0.0, fill(0.0)
            continue
        store(out.shares, r * WIDTH, larger(excitation * (1 / parents.intensities[r]), 0.0))
        store(born, 0, fill(0.0))
        if not np.isnan(parents.places[r]):
            knot = min(int(parents.places[r]), WIDTH - 2)
            born[knot + 1] = (parents.places[r] - knot) * parents.amounts[r]
            born[knot] = parents.amounts[r] - born[knot + 1]
            for pole in range(len(orders)):
                store(present, pole * WIDTH, load(present, pole * WIDTH) + load(born, 0))
        unborn = left + load(born, 0) * mass
    store(out.expected, 0, larger(expected, 0.0))
