"""Take a batch's marks: weigh its events by what is known, then learn from what followed them."""

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.design.marks.learning import Marks
from streamhawk.core.design.marks.offspring import Parents, offspring
from streamhawk.core.design.marks.productivity import amounts_of
from streamhawk.core.loss.moments import DesignMatrix, Moments
from streamhawk.core.time.entries import Entries


def meet(marks: list[Marks], entries: Entries, moments: Moments) -> list[Marks]:
    """Return each channel's marks with the batch in their sketches, before the ``moments`` take it."""
    fade, weights = moments.weights(entries)
    marks = [own.faded(fade) if own.count and fade < 1 else own for own in marks]
    if entries.marks is None:
        return marks
    owners = (entries.codes == channel for channel in range(len(marks)))
    return [own.meeting(entries.marks[at], weights[at]) for own, at in zip(marks, owners, strict=True)]


def amounts(marks: list[Marks], entries: Entries) -> Floats:
    return amounts_of(entries, {channel: own.productivity for channel, own in enumerate(marks) if own.productivity})


def learn(
    marks: list[Marks], entries: Entries, gaps: Floats, design: DesignMatrix, pilot: tuple[FilterBank, Floats, Floats]
) -> tuple[list[Marks], float]:
    """Return the marks after a batch, and the log-likelihood that they gain in it.

    ``pilot`` has the bank, each channel's masses on it, and the intensity at each entry.
    """
    (bank, masses, intensities), marks, gain = pilot, [*marks], 0.0
    weighed = design.amounts if len(design.amounts) else np.ones(len(entries))
    for source, own in enumerate(marks):
        if len(own.sketch.marks) > 1:
            places, at = np.full(len(entries), np.nan), design.own[source]
            places[at] = own.places(entries.all_marks()[at])
            parents = Parents(gaps, entries.codes, places, weighed, intensities, design.weights)
            if (found := offspring(bank, masses, source, parents)) is not None:
                marks[source], gained = own.learned(found)
                gain += gained
    return marks, gain
