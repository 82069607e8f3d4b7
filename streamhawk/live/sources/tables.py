"""What files and pipes share."""

import logging
import re
from collections.abc import Iterable, Iterator

from streamhawk.errors import InputError
from streamhawk.formats.chunk import Chunk
from streamhawk.formats.inputs import Readable
from streamhawk.formats.source import EventSource
from streamhawk.live.sources.base import Source

log = logging.getLogger("streamhawk")

READ_BYTES = 1 << 18
HEAD_LINES = 100  # among these a message is looked for
# A JSON document that is spread over lines, one of which may look like a message.
INDENTED_JSON = re.compile(rb"\s*[\[{][ \t\r]*\n(?:.*\n){0,3}.*,\r?\n")
_EVENTS_AT_ONCE = 1 << 17


class TableReader(Source):
    """A source that may turn out to hold a table, and not messages."""

    def _open_table(self, source: Readable) -> EventSource:
        from streamhawk.formats.read import open_events

        return open_events(source, self.options.read)

    def _describe(self, table: EventSource, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """Pass the chunks on, and say how they were read."""
        description, told, n_notes = table.description, False, 0
        for chunk in chunks:
            if not told:
                log.info("%s: %s", self.name, description.summary())
                told, self.is_camera = True, description.sensor is not None
                self.area = self.area or description.sensor
            n_notes = self._log_notes(description.notes, n_notes)
            times = chunk.times
            if times.dtype.kind == "M" and (times.astype("M8[ns]").astype(times.dtype) != times).any():
                raise InputError(f"{self.name} has dates outside the years 1678 to 2261: use 'streamhawk fit'")
            for first in range(0, len(chunk), _EVENTS_AT_ONCE):
                yield chunk.take(slice(first, first + _EVENTS_AT_ONCE))
        self._log_notes(description.notes, n_notes)
        if description.skipped_rows:
            self.incidents.add("malformed", f"skipped {description.skipped_examples[0]}", description.skipped_rows)

    def _log_notes(self, notes: list[str], n_logged: int) -> int:
        for note in notes[n_logged:]:
            log.info("%s: %s", self.name, note)
        return len(notes)
