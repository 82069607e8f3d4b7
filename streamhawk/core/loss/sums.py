"""Everything that is known of the events that are no longer kept."""

from dataclasses import dataclass

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.design.bank import FilterBank
from streamhawk.core.design.layout import Baselines, Layout, baseline_kinds, new_baselines
from streamhawk.core.design.marks.learning import Marks
from streamhawk.core.design.marks.productivity import Productivity
from streamhawk.core.design.recovery.ages import Ages
from streamhawk.core.design.translation import translation
from streamhawk.core.loss.moments import Moments
from streamhawk.core.loss.surrogate import Surrogate
from streamhawk.core.options import Options


@dataclass(slots=True)
class Sums:
    """The sufficient statistics."""

    layout: Layout
    moments: Moments
    surrogate: Surrogate
    exposures: Floats  # the weighted integral of each channel's baseline columns
    baselines: Baselines  # each channel's regressors of those columns
    marks: list[Marks]  # by channel
    ages: list[Ages]

    @classmethod
    def empty(cls, bank: FilterBank, options: Options, baselines: Baselines | None = None) -> "Sums":
        layout = Layout(bank, baseline_kinds(options))
        moments = Moments.empty(bank, options.forgetting, options.fixed or options.loss != "likelihood")
        baselines = [*(baselines or new_baselines(options))]
        exposures, marks, ages = (
            np.zeros((bank.channels, len(layout.kinds))),
            [Marks()] * bank.channels,
            [Ages()] * bank.channels,
        )
        return cls(layout, moments, Surrogate.empty(layout), exposures, baselines, marks, ages)

    def copy(self) -> "Sums":
        lists = [*self.baselines], [*self.marks], [*self.ages]
        return Sums(self.layout, self.moments.copy(), self.surrogate.scaled(), self.exposures.copy(), *lists)

    def productivities(self) -> dict[int, Productivity]:
        """By channel, for those whose marks matter."""
        return {channel: found for channel, own in enumerate(self.marks) if (found := own.fitted())}

    def on(self, bank: FilterBank, span: float) -> "Sums":
        """Return the same knowledge for another bank. ``span`` is the longest lag that can have occurred."""
        old, new = self.layout, Layout(bank, self.layout.kinds)
        matrix = np.zeros((new.width, old.width))
        matrix[new.kernel, old.kernel] = features = translation(old.bank, bank, span)
        matrix[new.baselines, old.baselines] = 1.0
        moments, surrogate = self.moments.translated(bank, features), self.surrogate.translated(matrix)
        ages = [own.translated(matrix) for own in self.ages]
        return Sums(new, moments, surrogate, self.exposures, self.baselines, self.marks, ages)

    def add(self, other: "Sums", time: float) -> None:
        """Add closed sums with the same layout, whose weights are taken to refer to ``time``."""
        fade = self.moments.age(time)
        self.moments.add(other.moments)
        self.surrogate = self.surrogate.scaled(fade) if fade < 1 else self.surrogate
        self.surrogate.add(other.surrogate)
        self.exposures = self.exposures * fade + other.exposures
        for channel, (mine, theirs) in enumerate(zip(self.baselines, other.baselines, strict=True)):
            self.baselines[channel] = tuple(own.merged(new) for own, new in zip(mine, theirs, strict=True))
            self.marks[channel] = self.marks[channel].faded(fade).merged(other.marks[channel])
            self.ages[channel] = self.ages[channel].faded(fade).merged(other.ages[channel])
