"""Telling what a text holds: sequences on lines, a log or a table."""

from streamhawk.formats.inputs import Input
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.stamps.finding import REACH, find_stamp
from streamhawk.formats.stamps.spelling import shape_of
from streamhawk.formats.table import Table, UndecidedError
from streamhawk.formats.tabular.text.delimited import DelimitedTable
from streamhawk.formats.tabular.text.dialect import sniff
from streamhawk.formats.tabular.text.log_style import log_style
from streamhawk.formats.tabular.text.logs import LogTable
from streamhawk.formats.tabular.text.rows import Head
from streamhawk.formats.tabular.text.sequence_lines import SequenceLines, holds_sequences


def open_text(source: Input, encoding: str | None, options: ReadOptions, at_least: int) -> Table:
    """On a live pipe, the sample is whatever has come once there are ``at_least`` lines."""
    head = Head.read(source, encoding, at_least)
    if holds_sequences(head, options):
        return SequenceLines(head)
    lines = [_respelled(line, options.time_format) for line in head.lines] if options.time_format else head.lines
    try:
        dialect = sniff(lines, options)
    except UndecidedError:
        if style := log_style(head.lines, None, options):
            return LogTable(head, style, options)
        raise
    if style := log_style(head.lines, dialect, options):
        return LogTable(head, style, options)
    return DelimitedTable(head, dialect, options)


def _respelled(line: str, time_format: str) -> str:
    """Put a stamp in a known spelling in place of the user's, so that the line is seen to hold a value."""
    found = find_stamp(shape_of(line[:REACH]), "datetime", time_format)
    return f"{line[: found.start]}2000-01-01T00:00:00{line[found.end :]}" if found else line
