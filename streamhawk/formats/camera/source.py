"""A recording as a source of chunks: checked, tiled, gathered into large chunks and put in order."""

from collections.abc import Iterable, Iterator

import numpy as np

from streamhawk.errors import InputError
from streamhawk.formats.camera.events import BLOCK_EVENTS, RESET_ADVICE, Events, Recording, TruncatedError, join
from streamhawk.formats.camera.tiles import LARGEST_SENSOR, Tiling, needs_sensor_size, spanned
from streamhawk.formats.chunk import Chunk
from streamhawk.formats.options import ReadOptions, parse_size
from streamhawk.formats.source import EventSource

# A sensor reads its rows out in turn, so stamps can step back a little. A longer step is a clock reset.
_JITTER = np.timedelta64(10, "ms")


class CameraSource(EventSource):
    """The events of one camera. All its keys share one clock."""

    def __init__(self, recording: Recording, options: ReadOptions) -> None:
        super().__init__(recording.description, recording.size)
        self._recording, self._skip = recording, options.skip_bad_rows
        for name in ("where", "count", "mark", "gaps", "time_format", "sheet"):
            if (value := getattr(options, name)) is not None and value is not False and value != ():
                raise InputError(f"--{name.replace('_', '-')} does not apply to a camera's recording: leave it out")
        if recording.cut and not self._skip:
            raise self._truncated(recording.cut)
        description = self.description
        if options.sensor is not None:
            description.sensor = parse_size(options.sensor, "--sensor")
        elif description.sensor is None and needs_sensor_size(options):
            description.sensor = self._measure()
        self._tiling = Tiling(options, description.sensor, recording.has_polarity)
        self._tiling.describe(description)

    def chunks(self) -> Iterator[Chunk]:
        blocks = map(self._on_sensor, self._blocks())
        # Events from a pipe are passed on as they come.
        for events in blocks if self.bytes_total is None else self._gather(blocks):
            if len(chunk := self._tiling.chunk(events)):
                yield chunk

    def _blocks(self) -> Iterator[Events]:
        cut = self._recording.cut
        try:
            for events, bytes_done in self._recording.blocks():
                self.bytes_done = bytes_done
                if len(events):
                    self.description.epoch |= events.t.dtype.kind == "M"
                    yield events
        except TruncatedError as error:
            cut = str(error)
        if cut and not self._skip:
            raise self._truncated(cut)
        if cut:
            self.description.note(f"The file is truncated: {cut}. It was read up to there.")
        self.bytes_done = self.bytes_total or self.bytes_done

    def _truncated(self, how: str) -> InputError:
        return InputError(
            f"{self.description.name} is truncated: {how}. "
            "Copy it again, or add --skip-bad-rows to read the events before the cut"
        )

    def _measure(self) -> tuple[int, int]:
        sensor, note = spanned(self._blocks())
        self.description.note(note)
        self.bytes_done = self.description.skipped_rows = 0
        self.description.skipped_examples.clear()
        return sensor

    def _on_sensor(self, events: Events) -> Events:
        width, height = self.description.sensor or LARGEST_SENSOR
        if events.x.max() < width and events.y.max() < height:
            return events
        is_off = (events.x >= width) | (events.y >= height)
        first = is_off.argmax()
        fault = f"the pixel ({events.x[first]}, {events.y[first]}) is off the {width}x{height} sensor"
        if not self._skip:
            raise InputError(
                f"{self.description.name}, before byte {self.bytes_done:,}: {fault}. "
                "Give the right size with --sensor, or add --skip-bad-rows to leave such events out"
            )
        self.description.skip(int(is_off.sum()), [fault])
        return events.take(~is_off)

    def _gather(self, blocks: Iterable[Events]) -> Iterator[Events]:
        """Join blocks into large chunks. The end of each is held back, in case the next block overlaps it."""
        waiting: list[Events] = []
        count = 0
        for block in blocks:
            waiting.append(block)
            count += len(block)
            if count >= BLOCK_EVENTS + BLOCK_EVENTS // 4:
                events = self._settle(join(waiting))
                count = BLOCK_EVENTS // 4
                waiting = [events.take(slice(-count, None))]
                yield events.take(slice(-count))
        if waiting:
            yield self._settle(join(waiting))

    def _settle(self, events: Events) -> Events:
        """Undo the jitter of the read-out, which would make a sorted recording look unsorted."""
        if events.t.dtype.kind not in "mM":
            return events
        stamps = events.t.view(np.int64)
        if not (stamps[1:] < stamps[:-1]).any():
            return events
        if np.diff(events.t).min() >= -_JITTER:
            return events.take(np.argsort(stamps, kind="stable"))
        self.description.note(f"The stamps step back by over 10 ms. {RESET_ADVICE}")
        return events
