"""Telling a file's format by its first bytes. Its name does not count."""

import codecs
import re

from streamhawk.errors import InputError
from streamhawk.formats.inputs import Input
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.table import Table

_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    rb"\x89HDF": "an HDF5 file: save the times as .npy or CSV",
    rb"MATLAB \d": "a MATLAB file: save the times as CSV",
    rb"SQLite format 3": "a database: export the table as CSV",
    rb"\x80[\x02-\x05]": "a pickle, which can run code and is not opened: save the times as .npy or Parquet",
    rb"%PDF-": "a PDF document: give a table of events",
    rb"(?s).{257}ustar": "a tar archive: unpack the file with the events",
    rb"version https://git-lfs": "a Git LFS pointer: fetch the file itself with git lfs pull",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml)": "HTML or XML: give CSV, JSON, Parquet or .npy",
    rb"\x1f\x8b": "packed twice: unpack it once",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BARE_TIMES_THEN_MESSAGE = re.compile(r'(?:[-+.\deE]+\r?\n)+\{\s*"')
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
# Not a log's "[2021-03-04 12:00] started" or "[ 12.5] up", nor a header's "[s]".
_JSON = re.compile(
    r"\s*+(?:```\w*+\s++|(?:#|//)[^\r\n]*+\s++)*+"
    r'(\{\s*("|\}|$)|\[\s*([\[{"\]]|null|$|[-+.\deE]+\s*(,|\]\s*(\n|$)|$)))'
)


def open_table(source: Input, options: ReadOptions, at_least: int) -> Table:
    """Open the input in its format. From a live pipe, wait for ``at_least`` lines."""
    head = source.head()
    if head.startswith((b"PAR1", b"ARROW1\0", b"\xff\xff\xff\xff", b"\x93NUMPY")) and re.search(
        rb"[\x00-\x08\x15]", head
    ):
        from streamhawk.formats.tabular import binary

        return binary.open_binary(source, head)
    for magic, what in _FOREIGN.items():
        if re.match(magic, head):
            raise InputError(f"it is {what}")
    wide = _wide_encoding(head)
    encoding = wide if wide in ("utf-16", "utf-32") else options.encoding or wide
    start = head.decode(encoding or "utf-8", "replace").lstrip("\ufeff")
    if len(_CONTROL.findall(start)) > len(start) / 50:
        raise InputError("it is binary, in no known format: give CSV, JSON, Parquet, .npy or a camera's file")
    if _JSON.match(start) or _BARE_TIMES_THEN_MESSAGE.match(start):
        from streamhawk.formats.tabular.json_table import JsonTable

        return JsonTable(source, encoding, options, at_least)
    from streamhawk.formats.tabular.delimited import DelimitedTable

    return DelimitedTable(source, encoding, options, at_least)


def _wide_encoding(head: bytes) -> str | None:
    """Return UTF-16 or UTF-32, if a byte-order mark or the pattern of zero bytes shows it."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 200:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
