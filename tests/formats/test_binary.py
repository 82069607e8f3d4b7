"""Parquet, Arrow and NumPy files, and packed ones."""

import bz2
import gzip
import io
import lzma
import pickle
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest

import streamhawk as sh

STEPS = np.array([0, 1500, 4000])
DATES = np.datetime64("2021-03-04T23:59:58", "ms") + STEPS


def written(write, *arguments, **options):
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def parquet(columns, **options):
    return written(lambda file: pa.parquet.write_table(pa.table(columns), file, **options))


def zipped(*members):
    def write(file):
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            for number, content in enumerate(members):
                archive.writestr(f"{number}.csv", content)

    return written(write)


@pytest.mark.parametrize(
    "columns",
    [
        {"time": STEPS / 1000},
        {"time": (STEPS / 1000 + 0.1).astype(np.float32)},
        {"time_ms": STEPS.astype(np.uint16)},
        {"time": [Decimal("1.0"), Decimal("2.5"), Decimal("5")]},
        {"time": STEPS.astype("m8[ms]")},
        {"seen": DATES, "blob": [b"\xff", None, b""], "list": [[1], [], None]},
        {"seen": DATES.astype("M8[ns]").view(np.int64)},
        {"seen": pa.array(DATES.astype(str)).dictionary_encode()},
        {"date": DATES.astype("M8[D]"), "time": [date.time() for date in DATES.tolist()]},
        {"event": [{"id": 1, "time": date} for date in DATES.tolist()]},
    ],
    ids=lambda columns: str(pa.table(columns).schema.types[0]),
)
def test_parquet_columns_of_every_type(columns, read):
    events = read(parquet({"id": [1, 2, 3], **columns, "side": ["a", None, "b"]}), channel="side")
    assert events.times == pytest.approx([0, 1.5, 4], abs=1e-12)
    assert events.channels.tolist() == ["a", "", "b"]


def test_what_pandas_and_spark_store(read):
    index = pd.DatetimeIndex(DATES, tz="UTC").tz_convert("Asia/Tokyo")
    frame = pd.DataFrame({"side": pd.Categorical(["b", "a", "b"])}, index)
    for content in (
        written(frame.to_parquet),
        written(frame.reset_index().to_feather),
        written(frame.to_parquet, use_deprecated_int96_timestamps=True),
    ):
        events = read(content, key="side")
        assert (events.origin, events.keys.tolist()) == (DATES[0], ["b", "a", "b"])


def test_a_zone_applies_only_to_stored_dates_that_have_none(read):
    zoned = pa.array(DATES).cast(pa.timestamp("ms", "UTC"))
    assert read(parquet({"t": zoned}), timezone="Asia/Tokyo").origin == DATES[0]
    assert read(parquet({"t": DATES}), timezone="Asia/Tokyo").origin == DATES[0] - np.timedelta64(9, "h")


@pytest.mark.parametrize("kind", [pa.int64(), pa.float64(), pa.timestamp("us"), pa.duration("s")])
def test_a_null_is_a_bad_row(kind, read, refusal):
    times = pa.array(np.arange(200_000) * 2, mask=np.arange(200_000) == 150_000).cast(kind)
    content = parquet({"time": times}, row_group_size=70_000)
    assert "row 150000 (counted from 0): the time is missing" in refusal(content)
    assert len(read(content, skip_bad_rows=True)) == 199_999


@pytest.mark.parametrize(
    "array",
    [
        STEPS / 1000,
        (STEPS / 1000).astype(">f4"),
        (STEPS / 1000)[None],
        DATES,
        DATES - DATES[0],
        DATES.astype(str),
        DATES.astype(bytes),
        DATES.view(np.int64).astype(np.uint64),
        np.c_[np.arange(3), STEPS / 1000],
        np.asfortranarray(np.c_[STEPS / 1000, np.ones(3)]),
        np.rec.fromarrays([np.arange(3), DATES], names="id,when"),
    ],
    ids=lambda array: f"{array.dtype}{array.shape}",
)
def test_numpy_arrays(array, read):
    assert read(written(np.save, array)).times.tolist() == [0, 1.5, 4]


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_a_long_list_of_times(shape, read):
    times = np.arange(200_000) / 4
    assert np.array_equal(read(written(np.save, times.reshape(shape))).times, times)


def test_categories_as_polars_writes_them(read):
    sides = pa.DictionaryArray.from_arrays([0, 1, 0], pa.array(["a", "b"], pa.string_view()))
    content = written(lambda file: pa.feather.write_feather(pa.table({"t": DATES, "side": sides}), file))
    assert read(content, channel="side").channels.tolist() == ["a", "b", "a"]


def test_a_wide_matrix_has_a_column_for_each_event(read, seconds):
    events = read(written(np.save, np.vstack([np.arange(120) % 2, seconds])), channel=0)
    assert (events.times.tolist(), events.channels[:2].tolist()) == (seconds.tolist(), ["0", "1"])


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped, lambda b: pa.compress(b, "zstd", True)]
)
@pytest.mark.parametrize(
    "content", [b"t\n0\n1.5\n4\n", b"[0, 1.5, 4]", written(np.save, DATES), parquet({"t": DATES})], ids=len
)
def test_packed_files_and_pipes(pack, content, read):
    assert read(pack(content)).times.tolist() == [0, 1.5, 4]
    assert sh.read_events(io.BytesIO(pack(content))).times.tolist() == [0, 1.5, 4]


@pytest.mark.parametrize("settings", [{}, {"data_page_version": "2.0", "write_page_index": True}])
def test_parquet_s_checksums_are_verified(settings, read, seconds):
    content, chance = parquet({"t": seconds}, write_page_checksum=True, **settings), np.random.default_rng(0)
    assert read(content).times.tolist() == seconds.tolist()
    for at in chance.integers(40, 400, 20):
        with pytest.raises(sh.InputError, match="damaged"):
            read(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])


def test_a_parquet_page_that_claims_two_gigabytes_is_not_believed(refusal, seconds):
    content = parquet({"t": seconds})
    assert content[4:7] == b"\x15\x04\x15"  # the type of a dictionary page; its size follows, in two bytes
    assert "impossible size" in refusal(content[:7] + b"\xfe\xff\xff\xff\x0f" + content[9:])


@pytest.mark.parametrize(("top", "limit"), [(b'{"t": [', 200), (b"[[", 200), (b"PAR1\x15", 400)])
def test_what_unpacks_beyond_the_limit_is_refused(top, limit, refusal):
    assert f"over {limit} times its size" in refusal(gzip.compress(top) + gzip.compress(b"0," * (1 << 20)) * 2048)


def test_json_that_repeats_one_record_is_refused(refusal):
    assert "over 200 times" in refusal(gzip.compress(b"[") + gzip.compress(b'{"t": 1700000000.25},' * 50_000) * 4000)


LONG = b"".join(b"%d.5\n" % (i * i) for i in range(20_000))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(LONG)[:-500], "truncated"),
        (bz2.compress(LONG)[:-500], "truncated"),
        (lzma.compress(LONG)[:-500], "truncated"),
        (pa.compress(LONG, "zstd", True)[:-500], "truncated"),
        (zipped(LONG)[:-500], "truncated"),
        (zipped(LONG, LONG), "2 files"),
        (parquet({"t": DATES})[:-20], "truncated"),
        (parquet({"t": DATES[:0]}), "no events"),
        (written(np.save, STEPS)[:-4], "truncated"),
        (written(np.save, STEPS[:0]), "no events"),
        (written(np.save, np.array([1.0, np.nan])), "row 1 (counted from 0)"),
        (written(np.save, np.ones((2, 2, 2))), "shape (2, 2, 2)"),
        (written(np.save, np.array([{}, 1])), "Python objects"),
        (written(np.save, np.array(["1", "2"]))[:-1] + b"\x7f", "damaged"),
        (pickle.dumps([1.0, 2.0]), "pickle"),
        (b"<!DOCTYPE html><p>404", "HTML"),
        (bytes(range(256)) * 9, "binary"),
        ("t\n1\n2\n".encode("utf-16")[:-1], "--encoding"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damaged_and_foreign_files_are_named_as_such(content, cause, refusal):
    assert cause in refusal(content)
