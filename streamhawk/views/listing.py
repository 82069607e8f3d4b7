"""A table of labels and figures for a terminal of any width."""

from collections.abc import Iterable, Iterator
from itertools import takewhile

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions
from rich.text import Text

from streamhawk.views.text import label

_GAP, _SHORTEST_LABEL = 2, 5


class Listing:
    """Where it is too wide, rich's own table folds or cuts the figures, which then read as other numbers.

    Here they stay whole. Labels that do not fit beside them get a line of their own, or with ``one_line_each``
    lose first the start that they all share and then their middle.
    """

    def __init__(self, first: str, headings: Iterable[str], *, one_line_each: bool = False) -> None:
        self._names, self._rows = [first], [[Text(heading) for heading in headings]]
        self._one_line_each = one_line_each

    def add(self, name: str, *figures: str | Text) -> None:
        """Add a row. It may stop short of the last columns."""
        self._names.append(name)
        self._rows.append([Text(figure) if isinstance(figure, str) else figure for figure in figures])

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Text]:
        columns = range(len(self._rows[0]))
        widths = [_GAP + max(row[k].cell_len for row in self._rows if k < len(row)) for k in columns]
        names, room = self._names, max(options.max_width - sum(widths), _SHORTEST_LABEL)
        if self._one_line_each and max(map(cell_len, names)) > room:
            names = [names[0], *_shortened(names[1:], room)]
        indent = min(max(map(cell_len, names)), room)
        for index, (name, row) in enumerate(zip(names, self._rows, strict=True)):
            style, spare = "" if index else "dim", indent - cell_len(name)
            if spare < 0 and not self._one_line_each:
                yield Text(name, style, overflow="fold")
                name, spare = "", indent
            line = Text(name + " " * spare, style, no_wrap=self._one_line_each, overflow="ellipsis")
            for figure, width in zip(row, widths, strict=False):
                line.append(" " * (width - figure.cell_len)).append(figure)
            yield line


def _shortened(names: list[str], room: int) -> Iterator[str]:
    shared = len(list(takewhile(lambda column: len(set(column)) == 1, zip(*names, strict=False))))
    shared = min(shared, max(map(len, names)) - room + 3)
    for name in names:
        rest = f"...{name[shared:]}" if shared > 3 else name
        # Some characters are two cells wide.
        tries = (label(rest, length) for length in range(room, 4, -1))
        yield next((text for text in tries if cell_len(text) <= room), "...")
