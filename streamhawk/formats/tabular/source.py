"""Events from any table: its blocks parsed on several threads, and its bad rows reported or counted."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

from streamhawk.errors import InputError
from streamhawk.formats.camera.files import has_camera_header, read_copy
from streamhawk.formats.chunk import Chunk
from streamhawk.formats.inputs import Input
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.source import Description, EventSource
from streamhawk.formats.table import Block, UndecidedError
from streamhawk.formats.tabular.plan import Parsed, Plan
from streamhawk.formats.tabular.sequences import stacked
from streamhawk.formats.tabular.sniffing import open_table

# A live pipe may take this many lines to get past its comments, and this many to show which column is which.
_LONGEST_TOP, _PATIENCE = 1000, 50
_Result = TypeVar("_Result")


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
        description = self.description
        self._source.prompt = prompt
        with closing(self._source):
            if copy := self._camera_file():
                yield from read_copy(copy, self._options, description)
                return
            with self._naming_errors():
                plan = self._plan()
            n_events = n_rejected = 0
            for parsed, chunk in self._blocks(plan):
                self.bytes_done = self._source.position
                if chunk is not None:
                    n_events += len(chunk)
                    yield chunk
                elif parsed.n_bad and not self._options.skip_bad_rows:
                    raise InputError(f"{description.name}, {parsed.faults[0]}. Mend it, or add --skip-bad-rows")
                else:
                    description.skip(parsed.n_bad, parsed.faults)
                    n_rejected += parsed.n_rejected
        description.notes += plan.table.last_notes()
        if n_rejected:
            wanted = " ".join(f"--where {str(condition)!r}" for condition in self._options.where)
            if not n_events:
                raise InputError(f"{description.name}: none of its {n_rejected:,} rows matches {wanted}")
            description.note(f"{wanted} left out {n_rejected:,} row{'s' * (n_rejected > 1)}.")
        self.bytes_done = self.bytes_total or self.bytes_done

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._source.name}: {error}") from None
        except OSError as error:
            raise InputError(f"cannot read {self._source.name}: {error.strerror or error}") from None

    def _camera_file(self) -> Path | None:
        """Return a plain copy of the input, if it turns out to be a camera's recording."""
        with self._naming_errors():
            if not has_camera_header(self._source.head()):
                return None
            if self._source.prompt:
                raise InputError("a camera's recording is not read live from a pipe: give its file, or send UDP")
            return self._source.as_file()

    def _blocks(self, plan: Plan) -> Iterator[tuple[Parsed, Chunk | None]]:
        """Yield each block with each chunk of its events, and then with None."""
        source, description = self._source, self.description
        with self._naming_errors():
            description.format = plan.table.format + (f" in {source.packing}" if source.packing else "")
            plan.describe(description)
            if source.is_legacy and plan.has_labels:
                description.note("The text is not UTF-8, and was read as Windows-1252 (--encoding names another).")
            source.last_pass()
            jobs = plan.table.blocks(plan.wanted)
            if source.prompt or plan.table.complete:
                results: Iterator[Parsed] = map(plan.run, jobs)
            elif plan.is_sequential:
                results = (plan.run(partial(_itself, block)) for block in _on_threads(jobs))
            else:
                results = _on_threads(partial(plan.run, job) for job in jobs)
            for parsed in results:
                yield from ((parsed, chunk) for chunk in plan.events(parsed, description))
                yield parsed, None

    def _plan(self) -> Plan:
        source, at_least, n_doubts = self._source, 1, 0
        while True:
            table = None
            try:
                table = stacked(open_table(source, self._options, at_least), self._options)
                return Plan(table, self._options, look_ahead=not source.prompt)
            except UndecidedError:
                at_least += 1 + at_least // _PATIENCE
                n_doubts += table is not None
                if not source.prompt or source.has_ended or at_least > _LONGEST_TOP or n_doubts > _PATIENCE:
                    raise


def _itself(block: Block) -> Block:
    return block


def _on_threads(jobs: Iterator[Callable[[], _Result]]) -> Iterator[_Result]:
    """Run the jobs a few ahead, and yield their results in order. Arrow and NumPy release the lock."""
    workers = min(os.cpu_count() or 1, 16)
    with ThreadPoolExecutor(workers, "streamhawk-read") as pool:
        running: deque[Future[_Result]] = deque()
        for job in jobs:
            running.append(pool.submit(job))
            if len(running) > 2 * workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
