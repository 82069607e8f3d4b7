"""One channel's events and exposures, by the age at which they came.

The cells of age lie at quantiles of the first gaps, so they resolve both the end of a dead time and a timer's jitter.
The integrals of the regressors are kept only once the gaps alone have hinted at a recovery, which spares other streams.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from streamhawk.core.arrays import TINY, Floats, require
from streamhawk.core.design.recovery.curve import NARROWEST, TIMER_SHARES, Factors, Recovery, as_timer, choose
from streamhawk.core.options import MAX_MAGNITUDE

_QUANTILES = np.array([0, 0.002, 0.006, 0.015, 0.03, 0.06, 0.1, 0.15, 0.22, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])
# The fewest gaps in a batch that can place the cells.
_FEWEST = 8


@dataclass(frozen=True, eq=False)
class Ages:
    """Instances never change, so a batch can be tried more than once. The last cell has no upper edge."""

    edges: Floats = field(default_factory=lambda: np.empty(0))
    table: Floats = field(default_factory=lambda: np.empty((2, 0)))  # the events and the time in each cell
    # Since they have been kept: a row for each cell with the integrals of the regressors, and last the events.
    exposures: Floats | None = None
    factors: Floats | None = None  # the pilot estimate's recovery in each cell, over its mean
    score: float = 0.0  # what they added to the score, when they were fitted
    last: float = -np.inf  # the time of the last event

    def placed(self, gaps: Floats) -> "Ages":
        """Place the cells if there are none, or anew if the stream has changed so that one holds most of its gaps."""
        counts = self.table[0]
        if len(gaps) < _FEWEST or (len(counts) and (counts[[0, -1]].sum() <= counts.sum() / 2)):
            return self
        edges = list[float]()
        for age in np.quantile(gaps, _QUANTILES).tolist():
            if not edges and age > 1 / MAX_MAGNITUDE:
                edges.append(age * (1 - NARROWEST))
            elif edges and age > edges[-1] * (1 + NARROWEST):
                edges.append(age * (1 + NARROWEST / 2))
        return Ages(np.array(edges), np.zeros((2, len(edges) + 1)), last=self.last) if edges else self

    def counting(self, table: Floats) -> "Ages":
        return replace(self, table=self.table + table)

    def faded(self, fade: float) -> "Ages":
        exposures = None if self.exposures is None else self.exposures * fade
        return replace(self, table=self.table * fade, exposures=exposures)

    def is_hinted(self, information: float) -> bool:
        """Whether the hazard rises with the age, by the gaps alone."""
        return self.exposures is not None or choose(self.table[0], self.table[1], information) is not None

    @property
    def is_timer(self) -> bool:
        """Whether the gaps are a timer's. The open cell counts as lying at the mean of its gaps."""
        if self.exposures is None or not (counts := self.table[0]).any():
            return False
        ends = np.append(self.edges, self.edges[-1] + 2 * self.table[1, -1] / max(counts[-1], TINY**0.5))
        return bool(
            as_timer(np.interp(TIMER_SHARES * counts.sum(), np.append(0.0, counts.cumsum()), np.append(0.0, ends)))
        )

    def adding(self, exposures: Floats) -> "Ages":
        return replace(self, exposures=exposures if self.exposures is None else self.exposures + exposures)

    def fit(self, row: Floats, information: float) -> Factors | None:
        """Return the best factors for the intensity with the weights ``row``."""
        assert self.exposures is not None
        return choose(self.exposures[:, -1], self.exposures[:, :-1] @ row, information)

    def recovery(self) -> Recovery | None:
        if (factors := self.factors) is None:
            return None
        steps = np.flatnonzero(np.diff(factors) > 0)
        return Recovery(self.edges[steps], factors[steps] / factors[-1], min(1 / float(factors[-1]), 1.0))

    def translated(self, matrix: Floats) -> "Ages":
        """Return the ages for the regressors ``matrix · ξ``."""
        if (old := self.exposures) is None:
            return self
        return replace(self, exposures=np.column_stack([old[:, :-1] @ matrix.T, old[:, -1]]))

    def merged(self, other: "Ages") -> "Ages":
        """Add an independent recording. Each of its cells is shared among these by the length of their overlap."""
        if other.table[0].sum() > self.table[0].sum():
            return replace(other.merged(self), last=self.last)
        if not len(other.edges):
            return self
        # An open cell is taken to be as wide as the mean time spent in it.
        theirs = np.concatenate([[0.0], other.edges, other.edges[-1:] * (1 + NARROWEST)])
        theirs[-1] += other.table[1, -1] / max(other.table[0, -1], 1.0)
        inside = np.clip((np.append(self.edges, np.inf)[:, None] - theirs[:-1]) / (np.diff(theirs) + TINY), 0, 1)
        shares = np.diff(inside, axis=0, prepend=0.0)
        merged = replace(self, table=self.table + other.table @ shares.T)
        return merged if other.exposures is None else merged.adding(shares @ other.exposures)

    def stored(self, columns: int) -> dict[str, Floats]:
        """``columns`` is the number of regressors, without the padding."""
        arrays = {"edges": self.edges, "table": self.table} if len(self.edges) else {}
        if self.exposures is not None:
            arrays |= {"exposures": self.exposures[:, :columns], "counts": self.exposures[:, -1]}
        arrays |= {} if self.factors is None else {"factors": self.factors}
        return arrays | ({"last": np.array([self.last])} if self.last > -np.inf else {})

    @classmethod
    def restored(cls, arrays: Mapping[str, Floats], columns: int, width: int) -> "Ages":
        ages = cls(last=float(arrays["last"].item()) if "last" in arrays else -np.inf)
        if "edges" not in arrays:
            return ages
        edges, cells = arrays["edges"], min(arrays["edges"].size, len(_QUANTILES)) + 1
        shapes = {"edges": (cells - 1,), "table": (2, cells), "exposures": (cells, columns)}
        for name in arrays.keys() - {"last"}:
            require(arrays[name], shapes.get(name, (cells,)))
        if not (np.diff(edges, prepend=0.0).min() > 0 and arrays["table"].min() >= 0):
            raise ValueError("the cells of age are not consistent")
        ages = replace(ages, edges=edges, table=arrays["table"])
        if "exposures" in arrays:
            rows = np.column_stack([arrays["exposures"], np.zeros((cells, width - columns)), np.abs(arrays["counts"])])
            ages = replace(ages, exposures=rows, factors=arrays.get("factors"))
        if ages.factors is not None and not (
            ages.factors.min() > 0 and (recovery := ages.recovery()) and recovery.checked()
        ):
            raise ValueError("the recovery is not consistent")
        return ages
