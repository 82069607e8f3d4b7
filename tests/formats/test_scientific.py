"""Workbooks, MATLAB, HDF5, NWB, .npz and QuakeML, each written by a library of its own where there is one."""

import io
import os
import struct
import sys
import time
from datetime import datetime, timedelta

import numpy as np
import pytest
import scipy.io

import streamhawk as sh
from streamhawk.formats.tabular.binary.libraries import read_apart
from tests.support import need_module

TIMES = np.random.default_rng(7).exponential(2, 60).cumsum().round(3)
OTHER = TIMES[:25] + 0.5
NOISE = np.random.default_rng(8).random(60)
PIXELS = np.zeros(60, [("x", "u2"), ("y", "u2"), ("p", "i2"), ("t", "i8")])
PIXELS["x"], PIXELS["p"], PIXELS["t"] = np.arange(60) % 30, np.arange(60) % 2, (TIMES * 1e6).round()


def npz(tree):
    np.savez_compressed(file := io.BytesIO(), **tree)
    return file.getvalue()


def mat(tree):
    scipy.io.savemat(file := io.BytesIO(), tree, do_compression=True)
    return file.getvalue()


def hdf5(tree, finish=lambda file: None, **settings):
    with need_module("h5py").File(data := io.BytesIO(), "w", **settings) as file:
        for name, values in tree.items():
            file[name] = values
        finish(file)
    return data.getvalue()


def workbook(**sheets):
    need_module("python_calamine")
    book = need_module("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def quakeml(events):
    top = '<?xml version="1.0"?>\n<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="q"><eventParameters>'
    return top + "\n".join(events) + "</eventParameters></q:quakeml>"


def absolute(events):
    return (events.origin + events.times).round(6).tolist()


@pytest.mark.parametrize("write", [npz, mat, hdf5])
class TestNamedArrays:
    def test_the_times_are_found_by_name_with_their_labels(self, write, read):
        content = write({"rate": 3e4, "spike_times": TIMES, "unit": np.arange(60) % 3, "wave": NOISE[:32]})
        assert absolute(read(content)) == TIMES.tolist()
        assert read(content, channel="unit", where="unit>0").channels[:2].tolist() == ["1", "2"]

    def test_of_several_the_user_chooses(self, write, read, refusal):
        content = write({"a": TIMES, "b": NOISE[:30], "data": np.c_[NOISE, TIMES * 2]})
        assert "choose one with --time" in refusal(content) and "names no array" in refusal(content, time="c")
        assert absolute(read(content, time="a")) == TIMES.tolist()
        assert absolute(read(content, time="data")) == absolute(read(content, time="data.1")) == (2 * TIMES).tolist()

    def test_a_family_of_lists_is_a_network(self, write, read):
        events = read(write({"unit1": TIMES, "unit2": OTHER}))
        assert (len(events), events.channels.tolist().count("unit2")) == (85, 25)

    def test_a_camera_s_four_arrays(self, write, read):
        content = write({name: PIXELS[name].astype(bool) if name == "p" else PIXELS[name] for name in "xytp"})
        assert absolute(read(content)) == TIMES.tolist()
        assert len(read(content, polarity="on", tiles="2x1")) == 30

    def test_a_cut_file_is_refused(self, write, refusal):
        content = write({"t": TIMES, "x": NOISE})
        assert "truncated or damaged" in refusal(content[: len(content) * 2 // 3])


def test_matlab_s_structs_and_cells(read):
    assert absolute(read(mat({"session": {"name": "a", "events": {"time": TIMES[:, None]}}}))) == TIMES.tolist()
    records = np.array([(t, "ab"[i % 2]) for i, t in enumerate(TIMES)], [("time", "O"), ("side", "O")])
    assert read(mat({"trades": records}), key="side").keys[:2].tolist() == ["a", "b"]
    cells = np.array([TIMES, np.empty((0, 0)), OTHER, None], object)[:3]
    assert read(mat({"spikes": cells})).channels.tolist().count("2") == 25


def test_a_matlab_datetime_does_not_give_way_to_another_array(refusal):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    # An opaque object: its flags, name, system and class, and a matrix that points to its data.
    parts = element(6, struct.pack("<II", 17, 0)) + b"".join(element(1, text) for text in (b"t", b"MCOS", b"datetime"))
    content = mat({"mag": NOISE}) + element(14, parts + element(14, b""))
    assert "'t' is an object" in refusal(content)


def test_matlab_7_3(read):
    def add_cells(file):
        file["spikes"] = np.array([[file["#refs#/a"].ref], [file["#refs#/b"].ref]], need_module("h5py").ref_dtype)
        file["spikes"].attrs["MATLAB_class"] = np.bytes_("cell")

    content = hdf5(
        {"#refs#/a": TIMES[None], "#refs#/b": OTHER[None], "onsets": OTHER[None]}, add_cells, userblock_size=512
    )
    content = b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + content[128:]
    assert read(content, time="spikes").channels.tolist().count("1") == 25
    assert absolute(read(content, time="onsets")) == OTHER.round(6).tolist()


def test_nwb_has_a_channel_for_each_unit(read, refusal):
    units = {"units/spike_times": np.r_[TIMES, OTHER], "units/spike_times_index": [60, 60, 85], "units/id": [4, 5, 9]}
    others = {"acquisition/lfp/timestamps": np.arange(99.0), "intervals/trials/start_time": OTHER}

    def mark(file):
        file.attrs["nwb_version"] = "2.7.0"

    events = read(hdf5(units | others, mark))
    assert (events.description.unit, events.channels.tolist().count("9"), len(events)) == ("s", 25, 85)
    assert len(read(hdf5(units | others, mark), time="/intervals/trials/start_time")) == 25
    assert "no table of units" in refusal(hdf5(others, mark))
    assert "damaged" in refusal(hdf5(units | {"units/spike_times_index": [60, 50, 85]}, mark))


def test_prophesee_s_hdf5(read, refusal):
    others = {"CD/indexes": np.ones(9, [("id", "u8"), ("ts", "i8")]), "EXT_TRIGGER/events": PIXELS[["p", "t"]][:5]}
    events = read(hdf5({"CD/events": PIXELS} | others, lambda f: f.attrs.create("geometry", "64x48")), tiles="2x1")
    assert (absolute(events), set(events.keys)) == (TIMES.tolist(), {"tile-x0-y0"})

    def pack(file):
        events = file.create_dataset("CD/events", (60,), PIXELS.dtype, compression=0x8ECF, allow_unknown_filter=True)
        events.id.write_direct_chunk((0,), b"packed")

    assert "ECF codec" in refusal(hdf5(others, pack))


def test_hdf5_that_is_packed_with_blosc(read):
    codec = need_module("hdf5plugin").Blosc()
    assert absolute(read(hdf5({}, lambda f: f.create_dataset("log/time", data=TIMES, **codec)))) == TIMES.tolist()


def test_python_objects_in_an_archive_are_never_loaded(read, refusal):
    assert "'t' holds Python objects" in refusal(npz({"t": np.array([{}, 1]), "size": NOISE}))
    assert absolute(read(npz({"t": TIMES, "settings": np.array([{}, 1])}))) == TIMES.tolist()


def test_a_sheet_is_read_like_a_text_table(read, refusal, follow):
    start = datetime(2024, 3, 14)
    dates = [start + timedelta(seconds=t) for t in (TIMES - TIMES[0]).tolist()]
    rows = [["Door log"], [], ["Nr", "When", "Door"], *([i, date, "a,\nb"] for i, date in enumerate(dates))]
    events = read(workbook(About=[["Made by hand"]], Log=rows), key="door")
    assert (events.origin, set(events.keys)) == (np.datetime64(start), {"a,\nb"})
    assert events.times == pytest.approx(TIMES - TIMES[0], abs=1e-9)
    split = [["Date", "Time"], *([date.date(), date.time()] for date in dates)]
    stamps = [["ts"], *([1710408600000 + i * i] for i in range(20))]
    content = workbook(Split=split, Epoch=stamps)
    assert "'Split', 'Epoch': choose one with --sheet" in refusal(content)
    assert read(content, sheet="split").times == pytest.approx(TIMES - TIMES[0], abs=1e-9)
    assert read(content, sheet="Epoch").times[-1] == 0.361


def test_a_sheet_with_a_cell_far_out_is_refused(refusal):
    need_module("python_calamine")
    book = need_module("openpyxl").Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(file := io.BytesIO())
    assert "limit of 25,000,000 cells" in refusal(file.getvalue())


@pytest.mark.parametrize(("module", "extra"), [("h5py", "hdf5"), ("python_calamine", "excel")])
def test_a_missing_library_names_its_extra(module, extra, read, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(sh.MissingExtraError, match=rf"\[{extra}\]"):
        read({"hdf5": b"\x89HDF\r\n\x1a\n", "excel": b"\xd0\xcf\x11\xe0"}[extra] + bytes(99))


def test_quakeml_gives_the_preferred_origin_of_each_event(read, refusal):
    def event(i):
        origin = '<origin publicID="{}"><time><value>2024-03-14T09:{:02}:00{}</value></time></origin>'.format
        return (
            f"<event><pick><time><value>2020-01-01T00:00:00Z</value></time></pick>{origin('a', 59, 'Z')}"
            f"{origin('b', i, 'Z' * (i % 2))}<magnitude><mag><value>{i}.5</value></mag></magnitude>"
            "<preferredOriginID>b</preferredOriginID><type>earthquake</type></event>"
        )

    events = read(quakeml(map(event, range(6))), where=["mag>3", "type=earthquake"], timezone="Asia/Tokyo")
    assert (events.origin, events.times.tolist()) == (np.datetime64("2024-03-14T09:03"), [0, 60, 120])
    assert "event 2: the time is missing" in refusal(quakeml([event(1), "<event/>", event(2)]))
    assert "not valid XML" in refusal(quakeml([event(1)])[:-9])
    assert "document type" in refusal(quakeml([event(1)]).replace("<q:q", "<!DOCTYPE q><q:q"))


@pytest.mark.parametrize(("call", "cause"), [((os.abort,), "crashed"), ((time.sleep, 60), "passed the limit")])
def test_a_library_that_crashes_or_stalls_gives_an_error(call, cause):
    with pytest.raises(sh.InputError, match=f"damaged .*{cause}"):
        read_apart("MATLAB", 0.5 if call[1:] else 60, *call)


def test_a_matlab_file_with_an_unknown_type_is_refused(refusal):
    scipy.io.savemat(file := io.BytesIO(), {"time": TIMES})
    tag = struct.pack("<II", 9, TIMES.nbytes)  # SciPy looks the type up in a table, with no check
    assert "damaged" in refusal(file.getvalue().replace(tag, struct.pack("<II", 8, TIMES.nbytes)))
