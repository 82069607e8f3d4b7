"""Choosing the column that holds the time. Where two are as likely, the user chooses."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats import names
from streamhawk.formats.names import Rank
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.stamps.parser import direction
from streamhawk.formats.table import TELLING_ROWS, Table, UndecidedError
from streamhawk.formats.tabular.sequences import SEQUENCE
from streamhawk.formats.tabular.time.fields import Field
from streamhawk.formats.tabular.time.joining import joined_fields

_DAY = 86400.0
_MOST_COLUMNS = 1000  # of a wider table, only the columns with telling names are examined
_LISTED = 6  # so many rivals are named in a refusal


@dataclass(frozen=True)
class _Candidate:
    """A field that might be the time, with its sample as floats (seconds if the unit is known; NaN if bad).

    ``form`` tells apart the ways to write one moment. ``grain`` is the step of the values, if it is known.
    """

    field: Field
    rank: Rank
    kind: str
    form: tuple[Any, ...]
    values: NDArray[np.float64]
    grain: float
    is_universal: bool

    @property
    def good(self) -> NDArray[np.float64]:
        return self.values[~np.isnan(self.values)]

    @property
    def is_dated(self) -> bool:
        return self.kind in ("datetime", "epoch")

    @property
    def variety(self) -> float:
        """The share of the values that are distinct."""
        return len(set(self.good.tolist())) / max(len(self.good), 1)

    @property
    def is_constant(self) -> bool:
        return len(self.good) > 2 and self.good.min() == self.good.max()

    @property
    def is_ordered(self) -> bool:
        return direction(self.good) != 0

    @property
    def is_index(self) -> bool:
        """Whether the values count rows, in any order, or with a few rows gone."""
        good = np.sort(self.good)
        if self.kind not in ("number", "epoch") or np.any(good % 1):
            return False
        steps = np.diff(good)
        return bool(np.all(steps > 0) and 2 * np.count_nonzero(steps == 1) >= len(steps))


def choose_time(table: Table, options: ReadOptions, taken: set[int]) -> Field:
    """Return the field of the time. ``taken`` are the columns of the key and the channel."""
    free = [column for column in range(len(table.names)) if column not in taken]
    if len(free) > _MOST_COLUMNS:
        free = [c for c in free if names.rank(table.names[c]) > Rank.SILENT or names.part(table.names[c])]
    if len(free) > _MOST_COLUMNS:
        raise InputError(f"it has {len(table.names):,} columns, too many to search: name the time with --time")
    joined = joined_fields(table, free, options.time_format)
    if options.gaps and len(lengths := [c for c in free if names.is_length(table.names[c])] or free) == 1:
        return Field.single(lengths[0])
    used = {column for field in joined for column in field.columns}
    fields = [*(Field.single(column) for column in free if column not in used), *joined]
    candidates = [c for field in fields if (c := _examine(table, field, options)) and c.rank > Rank.NEVER]
    if any(table.names) and not table.names[0]:
        # pandas leaves its index unnamed. After a filter or a sort, it no longer counts the rows.
        candidates = [c for c in candidates if c.field.columns != [0] or c.kind != "number" or np.any(c.good % 1)]
    if len(free) == 1 and candidates:
        return candidates[0].field
    # A column that is called "time" but cannot be read must not give way to some other column.
    readable = {column for candidate in candidates for column in candidate.field.columns}
    unread = [c for c in free if names.rank(table.names[c]) == Rank.EXACT and c not in readable]
    if unread and not any(c.rank == Rank.EXACT and c.kind != "date" for c in candidates):
        return Field.single(unread[0])

    best = _without_copies(_shortlist(candidates, table))
    if len(best) == 1:
        return best[0].field
    if not best:
        gaps = [column for column in free if names.names_gaps(table.names[column])]
        # Beside other measurements, a mere "gap" may be one more.
        if len(gaps) == 1 and ("gap" not in table.names[gaps[0]].casefold() or all(c.is_index for c in candidates)):
            return Field.single(gaps[0])
        also = ", with --gaps if it holds the gaps between events" * any(names.is_length(table.names[c]) for c in free)
        counts = [table.names[column] for column in free if names.names_a_count(table.names[column])]
        also += "".join(f", or give --count {name!r} if that counts the events of each row" for name in counts[:1])
        raise UndecidedError(f"no column looks like the time: name it with --time{also} ({names.listing(table.names)})")
    labels = [candidate.field.label(table) for candidate in best]
    listed = f"{', '.join(map(repr, labels[:-1]))} and {labels[-1]!r}"
    counted = "" if any(table.names) else " (counted from 0)"
    raise UndecidedError(
        f"the columns {listed}{counted} could each be the time: choose one with --time{_or_else(best, table)}"
    )


def _or_else(rivals: list[_Candidate], table: Table) -> str:
    """Name the readings under which no one of the rivals is the time by itself."""
    days, others = ([c.field.label(table) for c in rivals if (c.kind == "date") == is_day] for is_day in (True, False))
    if days and any(c.kind == "number" for c in rivals):
        return f", or join a date and a time of day, as in --time {f'{days[0]},{others[0]}'!r}"
    if not any(table.names) and len(table.names) > 4:
        return ", or list there the columns of the year, month, day and so on, with commas between them"
    if all(c.kind == "number" and c.is_ordered for c in rivals):
        return f", or give --channel {SEQUENCE} if each column is a channel"
    return ""


def _examine(table: Table, field: Field, options: ReadOptions) -> _Candidate | None:
    kind = field.kind(table, options)
    if kind is None:
        return None
    # Only the chosen column's doubts are the user's business.
    trials = (options, replace(options, day_first=True, decimal=table.decimal or ".", unit=options.unit or "s"))
    for trial in trials:
        with suppress(InputError):
            parser = field.parser(table, trial)
            times, bad = parser.parse(field.cells(table.sample))
            break
    else:
        return None
    grain = 0.0
    values = times.astype(np.float64)
    if times.dtype.kind in "mM":
        per_second = np.timedelta64(1, "s") / np.timedelta64(1, np.datetime_data(times.dtype)[0])  # type: ignore[call-overload]
        grain = min(float(np.gcd.reduce(times.view(np.int64)[~bad])) / per_second, _DAY)
        values /= per_second
    values[bad] = np.nan
    kind = "epoch" if parser.epoch else "date" if kind == "datetime" and grain == _DAY else kind
    form = (kind, parser.unit, len(field.parts), getattr(parser, "zoned", False))
    return _Candidate(field, _rank(table, field, kind), kind, form, values, grain, parser.epoch or form[3])


def _rank(table: Table, field: Field, kind: str) -> Rank:
    if len(field.parts) == 1:
        rank = names.rank(table.names[field.columns[0]])
        # A date is no identifier, whatever it is called: pandas saves a time index as "index".
        return max(rank, Rank.SILENT) if kind in ("date", "datetime") else rank
    return min(
        max(names.rank(table.names[column]), Rank.SILENT)
        if part in ("whole", "date", "midnight", "clock") and kind != "epoch"
        else Rank.EXACT
        for column, part in field.parts
    )


def _shortlist(candidates: list[_Candidate], table: Table) -> list[_Candidate]:
    days = [c for c in candidates if c.kind == "date"]
    is_too_early = len(candidates) > 1 and not table.complete and len(table.sample[0]) < TELLING_ROWS
    candidates = [c for c in candidates if not (c.rank == Rank.SILENT and c.is_index)]
    if any(c.rank > Rank.SILENT or c.is_dated for c in candidates if not c.is_constant):
        candidates = [c for c in candidates if not c.is_constant or (c.rank == Rank.EXACT and c.kind != "date")]
    # An amount or a serial number can have the size of an epoch stamp, but seldom its narrow range.
    dated = [
        c
        for c in candidates
        if c.is_dated and (c.kind == "datetime" or c.rank > Rank.SILENT or c.is_ordered or _is_narrow(c))
    ]
    undated = [c for c in candidates if c.kind in ("number", "clock")]
    named = _top([c for c in undated if c.rank > Rank.SILENT])

    if dated:
        # A field that few rows have is not the time of them all.
        whole = [c for c in dated if c.rank == Rank.EXACT or 10 * len(c.good) > len(c.values)]
        dated = _top(whole or dated)
        rivals = [c for c in named if c.rank == Rank.EXACT or dated[0].rank == Rank.SILENT]
        if dated[0].rank == Rank.EXACT:
            return dated + [c for c in rivals if c.kind == "number" and c.is_ordered and not c.is_index]
        if dated[0].rank == Rank.SILENT and dated[0].kind == "epoch" and any(c.rank == Rank.EXACT for c in rivals):
            return rivals
        return dated + rivals + [c for c in days if c.rank == Rank.EXACT and not c.is_constant]
    if named:
        # Beside a date, a number under 86,400 may be the time within that day.
        within_day = all(c.good.min(initial=0) >= 0 and c.good.max(initial=0) <= _DAY for c in named)
        doubtful = [
            c
            for c in days
            if (not c.is_constant or (within_day and not table.complete))
            and not (c.rank < named[0].rank and named[0].is_ordered)
        ]
        return named + doubtful
    if days:
        return _top(days)
    return [c for c in undated if c.kind == "clock"] or ([] if is_too_early else _by_behaviour(undated, table))


def _is_narrow(candidate: _Candidate) -> bool:
    return bool(np.ptp(candidate.good) < candidate.good.max() / 2)


def _top(candidates: list[_Candidate]) -> list[_Candidate]:
    return [c for c in candidates if c.rank == max(other.rank for other in candidates)]


def _by_behaviour(numbers: list[_Candidate], table: Table) -> list[_Candidate]:
    """Choose among numbers with no telling names: times vary, and mostly run one way."""
    varied = [c for c in numbers if c.variety >= 0.2 and not c.is_constant]
    ordered = [c for c in varied if c.is_ordered]
    if len(ordered) == 1 and not np.any(ordered[0].good % 1):
        # Whole numbers in order may be identifiers with gaps, or labels, beside times in no order.
        steps = np.diff(ordered[0].good)
        if np.all(np.abs(steps) <= 1) or (any(table.names) and np.all(steps != 0)):
            return varied if len(varied) > 1 else []
    if any(table.names):
        return ordered if len(table.sample[0]) >= TELLING_ROWS else []
    return ordered or varied


def _without_copies(candidates: list[_Candidate]) -> list[_Candidate]:
    """Of fields that tell the same moments, keep the finest, then the one in UTC, then the simplest."""
    kept: list[_Candidate] = []
    for candidate in sorted(candidates, key=lambda c: (c.grain, not c.is_universal, len(c.field.parts))):
        if not any(_same_moments(finer, candidate) for finer in kept):
            kept.append(candidate)
        if len(kept) == _LISTED:
            break
    return sorted(kept, key=lambda c: c.field.columns)


def _same_moments(fine: _Candidate, coarse: _Candidate) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        apart = fine.values - coarse.values
    apart = apart[np.isfinite(apart)]
    if not len(apart) or coarse.is_constant:
        return False
    if fine.form == coarse.form:
        return not apart.any()
    slack = coarse.grain + 1e-6
    if "number" in (fine.kind, coarse.kind) or "clock" in (fine.kind, coarse.kind):
        spread = np.ptp(coarse.good)
        return bool(np.ptp(apart) <= slack < spread)
    if coarse.grain < 450:
        # One may be local time, which differs by whole quarters of an hour.
        return bool(np.ptp(apart) <= 3600 + slack and np.all(np.abs((apart + 450) % 900 - 450) <= slack))
    return bool(np.ptp(apart) <= slack + 3600 and np.abs(apart).max() <= slack + 14 * 3600)
