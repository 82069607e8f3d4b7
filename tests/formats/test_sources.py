"""Paths, pipes, ordering and memory."""

import gzip
import io
import os
import subprocess
import sys
import threading
import tracemalloc
import zlib

import numpy as np
import pytest

import streamhawk as sh
from streamhawk.formats.chunk import concatenate, split_by_key
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.read import open_events


class Drip:
    """A pipe that gives one piece for each read, and counts them."""

    def __init__(self, pieces):
        self.pieces, self.n_reads = iter(pieces), 0

    def read(self, size):
        self.n_reads += 1
        return next(self.pieces, b"")


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ([], b"%d.5\n"),
        ([], b"%d.5\r"),
        ([b"# a comment\n", b"id,time\r\n"], b"7,%d.5\r\n"),
        ([], b'{"t": %d.5}\n'),
        ([], b'{"t": [%d.5]}\n'),
        ([b"when;size\n"], b"2021-03-04 10:00:0%d;1,5\n"),
    ],
)
def test_each_line_of_a_pipe_comes_out_before_the_next_is_read(top, row):
    pipe = Drip([*top, *(row % i for i in range(9))])
    source = open_events(pipe)
    assert pipe.n_reads == 0
    seen = [(len(chunk), pipe.n_reads) for chunk in source.chunks()]
    assert seen == [(1, len(top) + i + 1) for i in range(9)]


def test_a_gzip_pipe_is_prompt_too():
    packer = zlib.compressobj(wbits=31)
    pieces = [packer.compress(b"%d.5\n" % i) + packer.flush(zlib.Z_SYNC_FLUSH) for i in range(50)]
    pipe = Drip([*pieces, packer.flush()])
    seen = [(chunk.times.tolist(), pipe.n_reads) for chunk in open_events(pipe).chunks()]
    assert seen == [([i + 0.5], i + 1) for i in range(50)]


def test_a_non_blocking_pipe_is_waited_for():
    reader, writer = os.pipe()
    os.set_blocking(reader, False)
    with io.FileIO(reader) as pipe, io.FileIO(writer, "w") as feed:
        threading.Timer(0.1, lambda: (feed.write(b"1.5\n4\n"), feed.close())).start()
        assert sh.read_events(pipe).times.tolist() == [0, 2.5]


def test_a_pipe_waits_until_its_rows_tell_the_time_from_an_index():
    rows = [b"%d %d %d\n" % (i, 5 + i * i, i % 2) for i in range(30)]
    times = concatenate(list(open_events(Drip(rows)).chunks())).times
    assert times.tolist() == [5 + i * i for i in range(30)]


@pytest.mark.parametrize(
    "content",
    [
        b'# a\r\ntime,note\r\n1.5,"a\r\nb"\r\n2.5,c\r\n4,d',
        "\ufefftime\n1.5\n2.5\n4\n".encode("utf-16-le"),
        b'[{"t": 1.5},\n{"t": 2.5}, {"t": 4}]',
        b"[\n1.5, 2.5,\n4.00]",
        gzip.compress(b"1.5\n2.5\n4\n", mtime=0),
    ],
)
def test_a_pipe_may_be_cut_anywhere(content):
    source = open_events(Drip(content[i : i + 1] for i in range(len(content))))
    assert concatenate(list(source.chunks())).times.tolist() == [1.5, 2.5, 4]


def test_the_rows_before_a_bad_one_are_delivered():
    chunks = open_events(io.BytesIO(b"1\n2\n3\noops\n5\n")).chunks()
    assert next(chunks).times.tolist() == [1, 2, 3]
    with pytest.raises(sh.InputError, match="line 4"):
        next(chunks)


def test_standard_input_and_no_heavy_imports():
    script = (
        "import sys, streamhawk as sh; events = sh.read_events('-', channel='side');"
        "print(events.times, events.description.name, {'pandas', 'numba', 'scipy'} & set(sys.modules))"
    )
    content = b"date,time,side\n13/03/2021,10:00,a\n13/03/2021,10:01,b\n"
    done = subprocess.run([sys.executable, "-c", script], input=content, capture_output=True, check=True)
    assert done.stdout.strip() == b"[ 0. 60.] standard input set()"


@pytest.mark.parametrize("order", ["oldest first", "newest first", "one late", "shuffled"])
def test_sorted_chunks_keep_each_event_with_its_key(order, save):
    times = np.arange(250_000) * 3
    rows = {
        "oldest first": times,
        "newest first": times[::-1],
        "one late": np.roll(times, -1),
        "shuffled": np.random.default_rng(0).permutation(times),
    }[order]
    path = save("time,key\n" + "".join(f"{t},k{t // 300_000}\n" for t in rows.tolist()))
    shares = []
    chunks = list(open_events(path, ReadOptions(key="key")).sorted_chunks(shares.append))
    assert np.array_equal(concatenate(chunks).times, times)
    assert sorted(chunks[0].keys.names) == ["k0", "k1", "k2"]
    for key, part in split_by_key(concatenate(chunks)):
        assert set(part.times // 300_000) == {int(key[1])}
    assert shares == sorted(shares) and len(shares) > 2 and shares[-1] == 1


def test_ties_of_a_newest_first_file_come_as_they_happened(read):
    assert read("time,side\n2,c\n1,b\n1,a\n", channel="side").channels.tolist() == ["a", "b", "c"]


def test_memory_does_not_follow_the_length_of_a_sorted_file(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 2)

    def peak(n_blocks):
        pipe = Drip(b"%d.5\n" % block * 50_000 for block in range(n_blocks))
        tracemalloc.start()
        try:
            assert sum(map(len, open_events(pipe).sorted_chunks())) == 50_000 * n_blocks
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(240) < peak(60) + 10e6


def test_paths_that_cannot_be_read(tmp_path):
    for source, cause in [(tmp_path / "absent", "No such file"), (tmp_path, "folder"), ([1.0], "list")]:
        with pytest.raises(sh.InputError, match=cause):
            sh.read_events(source)


def test_options_are_checked_before_anything_is_read():
    for options in (
        {"unit": "fortnight"},
        {"timezone": "Mars"},
        {"encoding": "rot13"},
        {"encoding": "idna"},
        {"encoding": 1252},
        {"timezone": 1},
        {"time": 1.5},
    ):
        with pytest.raises(sh.InputError, match=f"--{next(iter(options))}"):
            sh.read_events("absent.csv", **options)
    with pytest.raises(sh.InputError, match=r"unknown option 'dayfirst'.* day_first"):
        sh.read_events("absent.csv", dayfirst=True)


def test_short_chunks_are_gathered_so_that_each_key_gets_many_events_at_once(save):
    path = save("time,key,note\n" + "".join(f"{t}.5,k{t % 50},{'x' * 200}\n" for t in range(20_000)))
    assert len(list(open_events(path, ReadOptions(key="key")).chunks())) > 1
    assert [len(chunk) for chunk in open_events(path, ReadOptions(key="key")).sorted_chunks()] == [20_000]
