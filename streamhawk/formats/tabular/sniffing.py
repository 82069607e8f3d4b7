"""Telling a file's format by its first bytes. Its name does not count."""

import codecs
import re

from streamhawk.errors import InputError
from streamhawk.formats.inputs import Input
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.table import Table

_FOREIGN = {
    rb"SQLite format 3": "a database: export the table as CSV",
    rb"\x80[\x02-\x05]": "a pickle, which can run code and is not opened: save the times as .npy or Parquet",
    rb"%PDF-": "a PDF document: give a table of events",
    rb"(?s).{257}ustar": "a tar archive: unpack the file with the events",
    rb"version https://git-lfs": "a Git LFS pointer: fetch the file itself with git lfs pull",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml)": "HTML or XML: of these, only QuakeML is read",
    rb"\x1f\x8b": "packed twice: unpack it once",
}
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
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
    if options.sheet is not None and not (source.document == "workbook" or head.startswith(_OLD_EXCEL)):
        raise InputError("it is not a workbook: leave --sheet out")
    if table := _open_binary(source, head, options):
        return table
    for magic, what in _FOREIGN.items():
        if re.match(magic, head):
            raise InputError(f"it is {what}")
    wide = _wide_encoding(head)
    encoding = wide if wide in ("utf-16", "utf-32") else options.encoding or wide
    start = head.decode(encoding or "utf-8", "replace").lstrip("\ufeff")
    if len(_CONTROL.findall(start)) > len(start) / 50:
        raise InputError("it is binary, in no known format: give CSV, JSON, Parquet, .npy or a camera's file")
    if _JSON.match(start) or _BARE_TIMES_THEN_MESSAGE.match(start):
        from streamhawk.formats.tabular.json.table import JsonTable

        return JsonTable(source, encoding, options, at_least)
    from streamhawk.formats.tabular.text.opening import open_text

    return open_text(source, encoding, options, at_least)


def _open_binary(source: Input, head: bytes, options: ReadOptions) -> Table | None:
    """Open any format that is not plain text or JSON. Each reader is imported only when it is needed."""
    is_binary = re.search(rb"[\x00-\x08\x15]", head)
    if is_binary and head.startswith((b"PAR1", b"ARROW1\0", b"\xff\xff\xff\xff")):
        from streamhawk.formats.tabular.binary.arrow import ArrowTable

        return ArrowTable(source, head)
    if head.startswith(b"\x93NUMPY"):
        from streamhawk.formats.tabular.binary.arrays import array_table, load_array

        return array_table(source, "NumPy array", load_array(source.as_file()), options.time is not None)
    if source.document == "npz":
        from streamhawk.formats.tabular.binary.npz import open_npz

        return open_npz(source, options)
    if source.document == "workbook" or head.startswith(_OLD_EXCEL):
        from streamhawk.formats.tabular.binary.workbooks import open_workbook

        return open_workbook(source, options)
    # A block of the user's own may come first, as MATLAB 7.3 writes one.
    if any(head.startswith(b"\x89HDF\r\n", start) for start in (0, 512, 1024, 2048)):
        from streamhawk.formats.tabular.binary.hdf5 import open_hdf5

        return open_hdf5(source, options)
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        from streamhawk.formats.tabular.binary.matlab import open_matlab

        return open_matlab(source, options)
    if re.match(rb"(?s)(\xef\xbb\xbf)?\s*(<[?!][^>]*>\s*)*<(\w+:)?quakeml\b", head):
        from streamhawk.formats.tabular.quakeml import QuakeTable

        return QuakeTable(source)
    return None


def _wide_encoding(head: bytes) -> str | None:
    """Return UTF-16 or UTF-32, if a byte-order mark or the pattern of zero bytes shows it."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 200:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
