"""Events from any table: choose its columns, parse its blocks on several threads, and report its bad rows."""

import copy
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial

import numpy as np
import pyarrow as pa

from streamhawk.errors import InputError
from streamhawk.formats import names
from streamhawk.formats.cells import show, to_labels
from streamhawk.formats.chunk import Chunk
from streamhawk.formats.columns import choose_time
from streamhawk.formats.fields import named_field
from streamhawk.formats.inputs import Input
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.sniffing import open_table
from streamhawk.formats.source import Description, EventSource
from streamhawk.formats.table import LABELS, Block, Table, UndecidedError

_EXAMPLES = 3
# A live pipe may take this many rows to show which column is the time.
_PATIENCE = 50


class _Parsed:
    """The good rows of a block, the count of its bad ones, and where and why the first few are bad."""

    def __init__(self, chunk: Chunk, n_bad: int = 0, faults: list[tuple[int, str]] | None = None) -> None:
        self.chunk, self.n_bad, self.faults = chunk, n_bad, faults or []


class _Plan:
    """Which columns of a table to read, and how."""

    def __init__(self, table: Table, options: ReadOptions, look_ahead: bool) -> None:
        self.table = table
        self.key, self.channel = (
            _label_column(table, options.key, "--key"),
            _label_column(table, options.channel, "--channel"),
        )
        if self.key is None and table.default_key != self.channel:
            self.key = table.default_key
        taken = {column for column in (self.key, self.channel) if column is not None}
        self.field = (
            choose_time(table, options, taken) if options.time is None else named_field(table, options.time)
        )
        self.parser = self.field.parser(table, options, look_ahead)
        is_alone = len(self.field.columns) == 1 and not taken.intersection(self.field.columns)
        self.wanted = dict.fromkeys(taken, LABELS)
        self.wanted |= dict.fromkeys(self.field.columns, self.parser.arrow_type if is_alone else pa.string())

    def run(self, job: Callable[[], Block]) -> _Parsed:
        block = job()
        cells = self.field.cells(block.columns)
        # A parser that remembers the rows before must not remember a reading that is thrown away.
        parser = copy.deepcopy(self.parser) if self.parser.sequential else self.parser
        times, bad = parser.parse(cells)
        if block.again and bad.any():
            return self.run(block.again)
        self.parser = parser
        keys, channels = (
            None if c is None else to_labels(block.columns[c]) for c in (self.key, self.channel)
        )
        chunk = Chunk(times, keys, channels)
        if block.faults:
            bad[list(block.faults)] = True
        if not bad.any():
            return _Parsed(chunk)
        rows = [row for row in np.flatnonzero(bad).tolist() if row not in block.comments]
        faults = []
        for row in rows[:_EXAMPLES]:
            cell = show(cells, row).strip()
            why = (
                f"the time {cell[:60]!r} {parser.explain(cell)}"
                if cell not in ("", "NaT")
                else "the time is missing"
            )
            faults.append(
                (int(np.count_nonzero(~bad[:row])), f"{block.place(row)}: {block.faults.get(row, why)}")
            )
        return _Parsed(chunk.take(~bad), len(rows), faults)


def _label_column(table: Table, wanted: str | int | None, flag: str) -> int | None:
    if wanted is None:
        return None
    column = names.find(table.names, wanted, flag)
    if column is None:
        raise InputError(f"{flag} {wanted!r} names no column: {names.listing(table.names)}")
    return column


class TableSource(EventSource):
    """The events of a text, JSON, Parquet, Arrow or NumPy file."""

    def __init__(self, source: Input, options: ReadOptions) -> None:
        super().__init__(Description(name=source.name), source.size)
        self._source, self._options = source, options

    def chunks(self) -> Iterator[Chunk]:
        return self._read(prompt=self._source.size is None)

    def all_chunks(self) -> Iterator[Chunk]:
        return self._read(prompt=False)

    def _read(self, prompt: bool) -> Iterator[Chunk]:
        source, description = self._source, self.description
        source.prompt = prompt
        with closing(source):
            try:
                plan = self._plan()
                self._describe(plan)
                source.last_pass()
                jobs = (partial(plan.run, job) for job in plan.table.blocks(plan.wanted))
                in_turn = prompt or plan.parser.sequential or plan.table.complete
                for parsed in (job() for job in jobs) if in_turn else _on_threads(jobs):
                    self.bytes_done = source.position
                    for note in plan.parser.notes:
                        description.note(note)
                    if parsed.n_bad and not self._options.skip_bad_rows:
                        n_before, fault = parsed.faults[0]
                        if n_before:
                            yield parsed.chunk.take(slice(n_before))
                        raise _BadRowError(f"{source.name}, {fault}. Mend it, or add --skip-bad-rows")
                    description.skipped_rows += parsed.n_bad
                    description.skipped_examples += [fault for _, fault in parsed.faults]
                    del description.skipped_examples[_EXAMPLES:]
                    if len(parsed.chunk):
                        yield parsed.chunk
                self.bytes_done = self.bytes_total or self.bytes_done
            except _BadRowError as error:
                raise InputError(str(error)) from None
            except InputError as error:
                raise InputError(f"{source.name}: {error}") from None
            except OSError as error:
                raise InputError(f"cannot read {source.name}: {error.strerror or error}") from None

    def _plan(self) -> _Plan:
        at_least = 1
        while True:
            table = None
            try:
                table = open_table(self._source, self._options, at_least)
                return _Plan(table, self._options, look_ahead=not self._source.prompt)
            except UndecidedError:
                if (
                    not self._source.prompt
                    or self._source.has_ended
                    or at_least > (_PATIENCE if table else 1000)
                ):
                    raise
                at_least += 1 + at_least // 50

    def _describe(self, plan: _Plan) -> None:
        description, table = self.description, plan.table
        description.format = table.format + (f" in {self._source.packing}" if self._source.packing else "")
        description.time = plan.field.label(table)
        description.unit, description.epoch = plan.parser.unit, plan.parser.epoch
        description.key, description.channel = (
            None if column is None else names.label(table.names, column)
            for column in (plan.key, plan.channel)
        )
        description.notes += table.notes + plan.parser.notes
        if self._options.unit not in (None, "s") and plan.parser.unit in ("date", "clock"):
            description.note("--unit was not needed: the times are not plain numbers.")


class _BadRowError(InputError):
    """An error whose message names its source already."""


def _on_threads(jobs: Iterator[Callable[[], _Parsed]]) -> Iterator[_Parsed]:
    """Run the jobs a few ahead, and yield their results in order. Arrow and NumPy release the lock."""
    workers = min(os.cpu_count() or 1, 16)
    with ThreadPoolExecutor(workers, "streamhawk-read") as pool:
        running: deque[Future[_Parsed]] = deque()
        for job in jobs:
            running.append(pool.submit(job))
            if len(running) > 2 * workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
