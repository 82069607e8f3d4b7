"""Tables on a narrow terminal."""

from hypothesis import given, settings
from hypothesis import strategies as st
from rich.cells import cell_len
from rich.console import Console

from streamhawk.views.listing import Listing
from streamhawk.views.terminal import live_table
from streamhawk.views.text import labels, one_line
from tests.views.support import HOSTILE


def lines(renderable, width=80):
    console = Console(width=width, color_system=None)
    with console.capture() as capture:
        console.print(renderable)
    return capture.get().splitlines()


def overview(keys, alarmed=()):
    figures = {"intensity": 2.5, "baseline": 1.0, "branching_ratio": 0.512, "timescale": 0.25, "in_seconds": True}
    rows = [
        figures
        | {"key": key, "n_events": 1000 + index, "fit": None, "n_alarms": int(key in alarmed)}
        | {"alarm": {"clock": 99.0} if key in alarmed else None}
        for index, key in enumerate(keys)
    ]
    totals = {"n_events": 1, "n_keys": len(keys), "events_per_second": None, "n_refused": 0, "problem": None}
    alarms = [{"key": key, "message": "A burst."} for key in alarmed]
    return totals | {"source": "-", "clock": 100.0, "streams": rows, "alarms": alarms}


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.text(max_size=90), min_size=1, max_size=4, unique_by=one_line), st.integers(20, 100), st.booleans())
def test_figures_stay_whole_whatever_the_labels(keys, width, one_line_each):
    listing = Listing("key", ["events", "interval"], one_line_each=one_line_each)
    for name in labels(keys):
        listing.add(name, "1,234", "0.416-0.551")
    shown = lines(listing, width + 20)
    assert sum(line.split()[-2:] == ["1,234", "0.416-0.551"] for line in shown) == len(keys)
    assert max(map(cell_len, shown)) <= width + 20


def test_a_label_that_does_not_fit_gets_its_own_line():
    listing = Listing("key", ["events"])
    listing.add("plant/line-4/press/7", "12")
    listing.add("数据", "3")
    assert lines(listing, 20) == ["key           events", "plant/line-4/press/7", f"{'12':>20}", f"数据{'3':>16}"]


def test_the_live_table_keeps_long_keys_apart():
    shown = lines(live_table(overview([f"plant/line-4/press/{i}/vibration" for i in (7, 8)]), 24))
    assert len(shown) == 4 and "7" in shown[2].split()[0] and "8" in shown[3].split()[0]
    assert shown[2].split()[1:] == ["1,000", "2.50", "1.00", "0.512", "250", "ms", "-", "0"]


def test_the_live_table_fits_its_height_and_keeps_the_alarmed():
    shown = lines(live_table(overview([f"k{i}" for i in range(100)], alarmed=["k3"]), 10))
    assert len(shown) == 10 and shown[-2:] == ["and 94 more", "k3: A burst."]
    assert [line.split()[0] for line in shown[2:-2]] == ["k3", "k95", "k96", "k97", "k98", "k99"]


def test_the_live_table_shows_hostile_keys_as_text():
    text = "\n".join(lines(live_table(overview([*HOSTILE, "a\x1b[2J"], alarmed=HOSTILE[5:6]), 40), 200))
    assert all(f"\n{key} " in text for key in [*HOSTILE, r"a\x1b[2J"]) and f"{HOSTILE[5]}: A burst." in text
