"""Excel and OpenDocument workbooks, which calamine reads. A sheet is then read as the CSV file it would make."""

import csv
import re
import zipfile
from pathlib import Path
from typing import Any

from streamhawk.errors import InputError
from streamhawk.formats.inputs import PIECE, Input, check_expansion
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.table import TELLING_ROWS, Table
from streamhawk.formats.tabular.binary.libraries import need, read_apart, reading
from streamhawk.formats.tabular.text.opening import open_text

# calamine takes 32 bytes for every cell of a sheet's rectangle, filled or not, and ends the process if it cannot.
_MOST_CELLS = 25_000_000
_CELL = re.compile(rb"""\sr=["']([A-Z]{1,9})([0-9]{1,12})["'][^<>]*(?<!/)>""")


def open_workbook(source: Input, options: ReadOptions) -> Table:
    """Read the sheet that ``--sheet`` names, or the only one that is long enough to hold events."""
    need("python_calamine", "Reading a workbook", "excel")
    path, text = source.as_file(), source.scratch_folder() / "sheet.csv"
    if zipfile.is_zipfile(path):
        with reading("workbook"):
            _check_size(path)
            name = _write_sheet(path, options.sheet, text)
    else:
        # The old format has no checksums, and is read at tens of MB a second.
        name = read_apart("workbook", 3 + path.stat().st_size / PIECE, _write_sheet, path, options.sheet, text)
    table = open_text(source.hold(Input(text)), "utf-8", options, 1)
    table.format = f"sheet {name!r} of a workbook"
    return table


def _write_sheet(path: Path, wanted: str | None, text: Path) -> str:
    """Return the name of the sheet that was written."""
    import python_calamine as calamine

    with path.open("rb") as file, text.open("w", encoding="utf-8", newline="") as out:
        book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = [sheet.name for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
        name = _choose(book, sheets, wanted)
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        csv.writer(out, quoting=csv.QUOTE_ALL).writerows([_spell(cell) for cell in row] for row in rows)
    return name


def _choose(book: Any, sheets: list[str], wanted: str | None) -> str:
    if wanted is not None:
        found = [name for name in sheets if name.strip().casefold() == str(wanted).strip().casefold()]
        if not found:
            raise InputError(f"--sheet {wanted!r} names no sheet: it has {', '.join(map(repr, sheets))}")
        return found[0]
    heights = {name: book.get_sheet_by_name(name).height for name in sheets} if len(sheets) > 1 else {}
    likely = [n for n in heights if heights[n] > TELLING_ROWS] or [n for n in heights if heights[n]] or sheets[:1]
    if len(likely) != 1:
        raise InputError(f"it has the sheets {', '.join(map(repr, likely))}: choose one with --sheet")
    return likely[0]


def _spell(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**63 else str(cell)


def _check_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_expansion(sum(member.file_size for member in archive.infolist()), path.stat().st_size)
        for member in (member for member in archive.infolist() if member.filename.endswith(".xml")):
            with archive.open(member) as sheet:
                width, height, rest = 0, 0, b""
                while piece := sheet.read(PIECE):
                    if cells := _CELL.findall(rest + piece):
                        columns, rows = map(set, zip(*cells, strict=True))
                        width, height = max(width, *map(_column_number, columns)), max(height, *map(int, rows))
                    rest = piece[-200:]
            if width * height > _MOST_CELLS:
                raise InputError(
                    f"a sheet spans {height:,} rows of {width:,} cells, over the limit of {_MOST_CELLS:,} cells: "
                    "save it as CSV"
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
