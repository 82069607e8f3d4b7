"""``simulate`` refuses what memory cannot hold, before it starts, and names the bound."""

import tracemalloc

import pytest

import streamhawk as sh
from streamhawk.api import memory, models

MODEL = sh.HawkesModel.exponential(500.0, [0.5], [5.0])  # 1,000 events in a unit of time


@pytest.fixture
def traced():
    MODEL.simulate(1, seed=0)
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()


def test_a_containers_limit_is_kept(tmp_path, monkeypatch, traced):
    (tmp_path / "unlimited").write_text("max\n")
    (tmp_path / "limit").write_text("32000000\n")
    monkeypatch.setattr(memory, "_LIMITS", [tmp_path / name for name in ("unlimited", "absent", "limit")])
    with pytest.raises(sh.InputError, match=r"1\.1e\+06 events, and memory holds 1\.0e\+06"):
        MODEL.simulate(1100)
    assert traced() < 1e6
    assert len(MODEL.simulate(950, seed=0)) == pytest.approx(950_000, rel=0.01)
    assert traced() < 32e6


def test_the_stated_limit_holds_on_a_machine_of_any_size(monkeypatch, traced):
    monkeypatch.setattr(models, "usable_memory", lambda: float("inf"))
    with pytest.raises(sh.InputError, match=r"1\.1e\+09 events, and the limit is 1e\+09"):
        MODEL.simulate(1.1e6)
    assert traced() < 1e6
