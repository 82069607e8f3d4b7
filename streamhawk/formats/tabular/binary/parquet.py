"""Reading Parquet so that damage is noticed, and costs no memory.

Arrow allocates whatever size a page's header claims, up to 2 GB, and no checksum covers the headers. So they are
compared with the file's footer first. That is decoded here, because pyarrow's own view of a damaged footer can
end the process.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
from pyarrow.parquet import ParquetFile

from streamhawk.formats.inputs import PIECE

# The numbers of fields in parquet.thrift: of the footer, a row group, a column chunk and its description,
_ROW_GROUPS, _CHUNKS, _DESCRIPTION = 4, 1, 3
_PATH, _CHUNK_VALUES, _CHUNK_UNPACKED, _CHUNK_PACKED, _FIRST_PAGE, _DICTIONARY_PAGE = 3, 5, 6, 7, 9, 11
# and of a page's header and its dictionary.
_UNPACKED, _PACKED, _DICTIONARY, _N_VALUES = 2, 3, 7, 1
# The types of Thrift's compact encoding. Those of booleans are their values too.
_BOOLEANS, _BYTE, _INTEGERS, _DOUBLE, _BINARY, _LISTS, _STRUCT = (1, 2), 3, (4, 5, 6), 7, 8, (9, 10), 12

_LARGEST_FOOTER = 4 * PIECE  # that is decoded here, in a few seconds; it describes some 40,000 chunks
_SMALL_PAGE = 64 * PIECE  # harmless, so writers that state a chunk's size too low are let pass


def parquet_batches(path: Path, columns: list[str] | None, size: int) -> Iterator[tuple[pa.RecordBatch, float]]:
    """Yield batches of rows, each with the share of the file that has then been read."""
    with path.open("rb") as file, pa.OSFile(str(path)) as native:
        thrift = _Thrift(file, native.size())
        groups = thrift.footer().get(_ROW_GROUPS, [])
        parquet = ParquetFile(
            native,
            buffer_size=PIECE,
            pre_buffer=False,
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        )
        done, n_rows = 0, parquet.metadata.num_rows
        for number in range(parquet.num_row_groups):
            for chunk in (chunk[_DESCRIPTION] for chunk in groups[number][_CHUNKS]) if groups else ():
                if chunk[_CHUNK_VALUES] and (columns is None or chunk[_PATH][0].decode() in columns):
                    _check_pages(thrift, chunk)
            for batch in parquet.iter_batches(size, [number], columns):
                done += len(batch)
                yield batch, done / max(n_rows, done, 1)
        if done < n_rows:
            raise ValueError(f"it has {done:,} rows, and should have {n_rows:,}")


def _check_pages(thrift: "_Thrift", chunk: dict[int, Any]) -> None:
    file = thrift.file
    end = file.seek(min(chunk.get(start) or thrift.size for start in (_DICTIONARY_PAGE, _FIRST_PAGE)))
    end += chunk[_CHUNK_PACKED]
    while file.tell() < end:
        header = thrift.value(_STRUCT)
        n_values = header.get(_DICTIONARY, {}).get(_N_VALUES, 0)
        if not 0 <= n_values <= header.get(_UNPACKED, -1) <= max(chunk[_CHUNK_UNPACKED], _SMALL_PAGE):
            raise ValueError(f"the page at byte {file.tell():,} claims an impossible size")
        file.seek(thrift.within(header[_PACKED]), os.SEEK_CUR)


class _Thrift:
    """Decodes values at a file's position. A struct becomes a dictionary by the numbers of its fields."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.file, self.size = file, size

    def footer(self) -> dict[int, Any]:
        """Return the footer, or nothing if it is too long to decode, or is not there, as Arrow will then say."""
        self.file.seek(max(self.size - 8, 0))
        length = int.from_bytes(self.file.read(4), "little")
        if self.file.read(4) != b"PAR1" or length > min(_LARGEST_FOOTER, self.size - 8):
            return {}
        self.file.seek(self.size - 8 - length)
        return self.value(_STRUCT)

    def within(self, length: int) -> int:
        """Check that so many bytes follow."""
        if not 0 <= length <= self.size - self.file.tell():
            raise ValueError(f"the length at byte {self.file.tell():,} runs past its end")
        return length

    def value(self, kind: int) -> Any:
        if kind in _INTEGERS:
            value = self._varint()
            return (value >> 1) ^ -(value & 1)
        if kind == _STRUCT:
            fields: dict[int, Any] = {}
            number = 0
            while byte := self._byte():
                number = number + (byte >> 4) if byte >> 4 else self.value(_INTEGERS[0])
                fields[number] = None if byte & 15 in _BOOLEANS else self.value(byte & 15)
            return fields
        if kind in _LISTS:
            length, inner = divmod(self._byte(), 16)
            return [self.value(inner) for _ in range(self.within(self._varint() if length == 15 else length))]
        if kind in (*_BOOLEANS, _BYTE, _DOUBLE, _BINARY):
            return self.file.read(self.within(self._varint() if kind == _BINARY else 8 if kind == _DOUBLE else 1))
        raise ValueError(f"a header is malformed at byte {self.file.tell():,}")

    def _byte(self) -> int:
        return self.file.read(1)[0]

    def _varint(self) -> int:
        value = 0
        for shift in range(0, 64, 7):
            byte = self._byte()
            value |= (byte & 127) << shift
            if byte < 128:
                break
        return value
