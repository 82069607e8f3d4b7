"""Standard output: JSON Lines for a program, a live table for a person."""

import sys
import time
from collections.abc import Callable

from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.api.monitor import Alarm
from streamhawk.live.outputs.board import Board
from streamhawk.live.service.keys import Key, WatchedKeys
from streamhawk.live.service.output import Output


class JsonLines(Output):
    """If the output breaks, ``on_broken`` is called once, so that the service can stop in good order."""

    def __init__(self, on_broken: Callable[[], object]) -> None:
        self._on_broken = on_broken
        self._error: OSError | None = None

    def model(self, key: Key, record: str, model: HawkesModel | NetworkModel | None) -> None:
        self._write(record)

    def alarm(self, key: Key, record: str, alarm: Alarm) -> None:
        self._write(record)

    def pixel(self, record: str) -> None:
        self._write(record)

    def close(self) -> None:
        if self._error is not None:
            raise self._error

    def _write(self, record: str) -> None:
        if self._error is None:
            try:
                sys.stdout.write(f"{record}\n")
                sys.stdout.flush()
            except OSError as error:
                self._error = error
                self._on_broken()


class Table(Output):
    def __init__(self, board: Board) -> None:
        self._board = board
        self._drawn = 0.0

    def open(self, keys: WatchedKeys) -> None:
        from rich.live import Live

        # On a terminal, rich prints the log above the table. A redirected log stays where it was sent.
        self._live = Live(auto_refresh=False, transient=True, redirect_stderr=sys.stderr.isatty())
        self._live.start()

    def tick(self) -> None:
        from streamhawk.views.terminal import live_table

        if (began := time.monotonic()) >= self._drawn:
            self._live.update(live_table(self._board.overview(), self._live.console.height - 1), refresh=True)
            self._drawn = began + max(0.5, 10 * (time.monotonic() - began))

    def close(self) -> None:
        from streamhawk.views.terminal import live_table

        self._live.stop()
        if self._board.summaries:
            self._board.tick()
            self._live.console.print(live_table(self._board.overview(), len(self._board.summaries) + 100))
