"""The example's faulty sensor: the monitor names the tile of each fault, and no other."""

import runpy
from pathlib import Path

import pytest

EXAMPLE = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "camera_monitoring.py"))


@pytest.mark.parametrize("seed", range(100, 104))
def test_each_fault_is_found_in_its_tile_and_the_others_stay_quiet(seed):
    first = {}
    for tile, alarm in EXAMPLE["watch"](EXAMPLE["simulate"](seed)):
        first.setdefault(tile, alarm)
    hot, flickering, dead = (first.pop(tile) for tile in ("tile-x0-y2", "tile-x3-y0", "tile-x2-y1"))
    assert first == {}
    assert hot.kind in ("burst", "change") and 3 <= hot.time < 4
    assert flickering.kind in ("burst", "change") and 4 <= flickering.time < 4.5
    assert dead.kind == "silence" and 5 <= dead.time < 5.3
