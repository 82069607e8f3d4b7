"""What the service tells its outputs."""

from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.api.monitor import Alarm
from streamhawk.formats.chunk import Chunk
from streamhawk.live.service.keys import Key, WatchedKeys


class Output:
    """Hears from the service, on its thread. One that blocks holds up intake."""

    def open(self, keys: WatchedKeys) -> None:
        """The stored keys are known, and the source is about to open."""

    def heard(self, key: Key) -> None:
        """This key has had messages."""

    def model(self, key: Key, record: str, model: HawkesModel | NetworkModel | None) -> None:
        """``record`` is a line of JSON. ``model`` is None when an earlier record is repeated."""

    def alarm(self, key: Key, record: str, alarm: Alarm) -> None:
        """``record`` is a line of JSON."""

    def end(self, key: Key, record: str) -> None:
        """An alarm's episode is over. ``record`` is a line of JSON."""

    def status(self, key: Key) -> None:
        """A key is new, or the status or the open episodes in its summary have changed."""

    def pixel_events(self, chunks: list[Chunk]) -> None:
        """These events have come, with their pixels."""

    def pixel(self, record: str) -> None:
        """A pixel is faulty. ``record`` is a line of JSON."""

    def tick(self) -> None:
        """Called several times a second."""

    def close(self) -> None:
        """Called once, if ``open`` succeeded."""
