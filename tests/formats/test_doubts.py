"""Valid events that are likely not what was meant get a note, the same when read whole or streamed."""

import numpy as np
import pytest

import streamhawk as sh
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.read import open_events


@pytest.fixture
def notes(save):
    def notes(lines, **options):
        path = save("\n".join(map(str, lines)))
        source = open_events(path, ReadOptions(**options))
        assert sum(map(len, source.sorted_chunks())) == len(lines) - 1
        assert source.description.notes == sh.read_events(path, **options).description.notes
        return " ".join(source.description.notes)

    return notes


def test_a_placeholder_for_an_unknown_time_is_pointed_out(notes, seconds):
    dates = list(np.datetime64("2021-03-04T00:00:00") + seconds.astype("m8[s]"))
    assert notes(["time", *dates]) == ""
    assert "first 2 times (such as 1970-01-01T00:00:00)" in notes(["time", *dates, *["1970-01-01T00:00:00"] * 2])
    assert "last time (999999.0)" in notes(["time", 999999, *seconds])


def test_labels_that_look_alike_or_are_missing_are_pointed_out(notes):
    assert notes(["t,site", "1,Oslo", "2,Bern", "4,1.5", "8,15"], key="site") == ""
    assert "'Oslo' and 'OSLO' look alike" in notes(["t,site", "1,Oslo", "2,OSLO"], key="site")
    assert "no channel" in notes(["t,site", "1,Oslo", "2,"], channel="site")
