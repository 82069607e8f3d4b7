"""Integrate the regressors over each cell of age.

A *piece* runs from one of a channel's events to its next, or else to a control event or the end of the batch. What lies
outside the pieces has no known age. The filters are linear, so all the pieces that end in one cell can be summed, and
moved through the cells as one state: ``∫χ dt = A⁻¹(Δχ − B · events)``.
"""

from typing import NamedTuple

import numpy as np

from streamhawk.core.arrays import Codes, Floats, Indices
from streamhawk.core.compiler.jit import compiled, inlined
from streamhawk.core.compiler.simd import WIDTH, load, store
from streamhawk.core.design import filters
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.time.entries import Entries


class Pieces(NamedTuple):
    starts: Indices  # positions among the entries
    ends: Indices
    lengths: Floats
    weights: Floats
    is_whole: np.ndarray  # whether it ends with an event of the channel


def pieces_of(entries: Entries, own: Indices, weights: Floats) -> Pieces:
    ends = np.append(own[1:], len(entries) - 1)[: len(own)]
    is_whole = np.arange(len(own)) < len(own) - 1
    if controls := entries.controls():
        stops = np.append(controls, len(entries))[np.searchsorted(controls, own)]
        ends, is_whole = np.minimum(ends, stops), is_whole & (ends < stops)
    return Pieces(own, ends, entries.times[ends] - entries.times[own], weights[ends], is_whole)


@inlined
def _cell(edges: Floats, age: float) -> int:
    cell = 0
    for k in range(len(edges)):
        cell += age >= edges[k]
    return cell


def tally(pieces: Pieces, edges: Floats) -> Floats:
    """Return the events and the time in each cell."""
    return _tally(pieces, edges, np.ones(len(pieces.lengths)))


def baseline_exposures(pieces: Pieces, edges: Floats, values: Floats, integrals: Floats | None) -> Floats:
    """Integrate a baseline's column, from its ``values`` at the events and its ``integrals`` since each entry before.

    It is taken to be even over each piece.
    """
    if integrals is not None:
        running = np.cumsum(integrals)
        values = (running[pieces.ends] - running[pieces.starts]) / np.where(pieces.lengths > 0, pieces.lengths, 1.0)
    return _tally(pieces, edges, values)[1]


@compiled
def _tally(pieces: Pieces, edges: Floats, values: Floats) -> Floats:
    table, passing = np.zeros((2, len(edges) + 1)), np.zeros(len(edges) + 1)
    for i in range(len(values)):
        cell, weight = _cell(edges, pieces.lengths[i]), pieces.weights[i]
        table[0, cell] += weight * pieces.is_whole[i]
        table[1, cell] += weight * values[i] * (pieces.lengths[i] - (edges[cell - 1] if cell else 0.0))
        passing[cell] += weight * values[i]
    for cell in range(len(edges) - 1, -1, -1):
        table[1, cell] += passing[cell + 1] * (edges[cell] - (edges[cell - 1] if cell else 0.0))
        passing[cell] += passing[cell + 1]
    return table


class _Groups(NamedTuple):
    """Weighted sums over the pieces, by the cell in which they end."""

    starts: Floats  # of the rows
    ends: Floats
    own: Floats  # of the productivity of the event at the start
    others: Floats  # of the other channels' events inside, by their own cell and their channel


def feature_exposures(
    bank: FilterBank, rows: Floats, entries: Entries, amounts: Floats, pieces: Pieces, edges: Floats
) -> Floats:
    """Return the integral of each feature over each cell. An event of another channel counts at its cell's middle."""
    cells, channel = len(edges) + 1, int(entries.codes[pieces.starts[0]])
    starts, ends = np.zeros((2, cells, rows.shape[1]))
    groups = _Groups(starts, ends, np.zeros(cells), np.zeros((cells, cells, bank.channels)))
    _gather(rows, entries.times, entries.codes, amounts, pieces, edges, groups)
    states = np.zeros((cells, *bank.rest().shape))
    states[:, *bank.places] = groups.starts[:, : bank.size] + np.outer(
        groups.own, bank.jumps * (bank.sources == channel)
    )
    # The sums of the states as they enter each cell, and as they leave it.
    entering, leaving = _age(states, bank.lanes, np.diff(edges, prepend=0.0), groups.others)[:, :, *bank.places]
    change = leaving + groups.ends[:, : bank.size] - entering - bank.jumps * groups.others.sum(axis=0)[:, bank.sources]
    return bank.solve_generator(change.T, 0.0).T


@compiled
def _gather(
    rows: Floats, times: Floats, codes: Codes, amounts: Floats, pieces: Pieces, edges: Floats, out: _Groups
) -> None:
    width, (starts, ends, own, others) = rows.shape[1], out
    for i in range(len(pieces.starts)):
        start, end, weight, cell = pieces.starts[i], pieces.ends[i], pieces.weights[i], _cell(edges, pieces.lengths[i])
        if times[end] > times[start]:
            own[cell] += weight * (amounts[start] if len(amounts) else 1.0)
            for f in range(0, width, WIDTH):
                store(starts, cell * width + f, load(starts, cell * width + f) + load(rows, start * width + f) * weight)
                store(ends, cell * width + f, load(ends, cell * width + f) + load(rows, end * width + f) * weight)
            # A row leaves out the events at its own time, so those of the start count here, and not those of the end.
            r = start
            while r and codes[r - 1] >= 0 and times[r - 1] == times[start]:
                r -= 1
            while times[r] < times[end]:
                if r != start:
                    amount = amounts[r] if len(amounts) else 1.0
                    others[cell, _cell(edges, times[r] - times[start]), codes[r]] += weight * amount
                r += 1


@compiled
def _age(states: Floats, lanes: Floats, widths: Floats, others: Floats) -> Floats:
    """Move each group's state through the cells before its last."""
    out, column = np.zeros((2, *states.shape)), filters.scratch()
    for group in range(len(states)):
        state = states[group]
        for cell in range(group + 1):
            out[0, cell] += state
            if cell < group:
                filters.step(state, lanes, widths[cell] / 2, np.int64(-1), 0.0, column)
                for lane in range(state.shape[1]):
                    state[-1, lane] = others[group, cell, int(lanes[1, lane])] if lanes[1, lane] >= 0 else 0.0
                filters.step(state, lanes, widths[cell] / 2, np.int64(-1), 0.0, column)
                out[1, cell] += state
    return out
