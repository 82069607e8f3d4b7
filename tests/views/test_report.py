"""``fit --report``, in a browser."""

import json
import re

import numpy as np
import pytest

import streamhawk as sh
from streamhawk.cli import main
from streamhawk.views import report as report_module
from tests import marked, truth
from tests.support import wait_until
from tests.views import support
from tests.views.support import HOSTILE, QUICK, write_table


def embedded(path):
    return json.loads(re.search(r'type="application/json">(.*?)</script>', path.read_text(encoding="utf-8"))[1])


def read_off(page, label, scale=np.asarray):
    """The points of a plot's curve, in the numbers that its own axes show. ``scale`` makes the upright one linear."""
    texts = page.plot(label, "text:not([class])", "['x', 'y', 'text-anchor'].map((a) => node.getAttribute(a))")
    values = np.array(page.plot(label, "text:not([class])"), float)
    is_y = np.array([anchor == "end" for *_, anchor in texts])
    places = np.array([place for *place, _ in texts], float)
    (path,) = page.plot(label, "path.line:not(.guide)", "node.getAttribute('d')")
    xs, ys = np.array(re.findall(r"[ML](\S+) ([-\d.]+)", path), float).T
    # A label's baseline lies 4 pixels below its tick. The last label along x may be moved to stay in view.
    along = np.polyfit(places[~is_y, 0][:-1], values[~is_y][:-1], 1)
    return np.polyval(along, xs), np.polyval(np.polyfit(places[is_y, 1] - 4, scale(values[is_y]), 1), ys)


def test_one_stream_has_its_figures_plots_and_sentences(report, tmp_path):
    times = support.stream(6000)
    page, model = report(write_table(tmp_path / "a.csv", times)), sh.fit(times)
    assert page.each("h1") == ["a.csv"]
    assert page.figures()["Events"] == f"{len(times):,}"
    assert page.figures()["Branching ratio Γ"] == f"{model.branching_ratio:.3f}"
    assert page.each("h3") == ["Rate", "Kernel", "Fit: QQ plot"]
    assert "{:.3f} to {:.3f}".format(*model.branching_interval()) in page.each(".prose p")[0]
    assert page.each(".prose p")[3].startswith("The model")
    assert page.plot("kernel", ".band") and len(page.plot("QQ", ".dot")) > 20
    lags, values = read_off(page, "kernel")
    assert values == pytest.approx(model.kernel(lags.clip(0)), abs=0.02)
    assert values == pytest.approx(2 * np.exp(-4 * lags), abs=0.3)


def test_the_page_loads_nothing_and_fits_a_phone(report, tmp_path):
    page = report(write_table(tmp_path / "a.csv", *support.keyed(["long " * 40, "b"])), "--key", "name", *QUICK)
    assert page.run("return performance.getEntriesByType('resource')") == []
    assert not re.search(r"https?://", (tmp_path / "report.html").read_text(encoding="utf-8"))
    phone = {"width": 380, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    page.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        wait_until(lambda: page.run("return document.documentElement.scrollWidth") <= 380)
    finally:
        page.driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_a_kernel_that_spans_decades_starts_on_log_axes(report, tmp_path):
    parts = ((0.5, truth.stats.expon(scale=1e-3)), (0.5, truth.stats.expon(scale=5)))
    times, _ = truth.simulate_network([0.3], [[truth.Kernel(0.7, parts)]], 6000, 0)
    page = report(write_table(tmp_path / "a.csv", times), "--unit", "s")
    assert page.each('.switch [aria-pressed="true"]') == ["log"]
    assert {"1 ms", "1 s"} <= set(page.plot("kernel", "text"))
    page.find(".switch button").click()
    assert "lag after an event (s)" in page.plot("kernel", "text")


def test_a_burst_is_listed_and_marked_at_its_date(report, tmp_path):
    seconds = np.sort(np.append(support.stream(3000), np.random.default_rng(0).uniform(2000, 2000.5, 300)))
    dates = np.datetime64("2024-05-01T09:00") + (seconds * 1e6).astype("m8[us]")
    page = report(write_table(tmp_path / "a.csv", np.datetime_as_string(dates)), *QUICK)
    assert page.rows(".alarms")[0][:2] == ["2024-05-01 09:33:20 UTC", "burst"]
    places = dict(page.plot("rate of events", "text", "[node.textContent, +node.getAttribute('x')]"))
    mark = page.plot("rate of events", ".mark.burst", "node.getBBox().x + node.getBBox().width / 2")[0]
    assert mark == pytest.approx(places["09:30"] + (places["09:40"] - places["09:30"]) / 3, abs=2)


def test_a_few_unrelated_events_say_that_there_is_nothing_to_draw(report, tmp_path):
    page = report(write_table(tmp_path / "a.csv", np.arange(20) + np.sin(np.arange(20)) / 9))
    assert ["kernel is zero" in text or "Too few" in text for text in page.each(".empty")] == [True, True]
    assert "Too few events" in page.each(".warning")[0]


def test_events_that_share_one_stamp_have_no_rate_to_plot(report, tmp_path):
    page = report(write_table(tmp_path / "a.csv", np.full(50, 5.0)), "--start", "0")
    assert page.each(".empty")[0] == "All events have the same time."


@pytest.mark.parametrize("ties", ["spread", "merge"])
def test_the_rate_says_when_it_shows_events_that_were_merged(ties, report, tmp_path):
    times = support.stream(400).round(1)
    page = report(write_table(tmp_path / "a.csv", times), "--ties", ties, *QUICK)
    caption = f"the {len(times) - len(np.unique(times))} events that the fit merged"
    assert any(caption in text for text in page.each(".card")) == (ties == "merge")


def test_keys_can_be_picked_sorted_filtered_and_linked_to(report, tmp_path):
    times, names = support.keyed(["k10", "k2", "k1"])
    page = report(
        write_table(tmp_path / "a.csv", np.append(times, 5.0), np.append(names, "lone")), "--key", "name", *QUICK
    )
    counts = {name: f"{np.sum(names == name):,}" for name in names} | {"lone": "1"}
    assert [row[:2] for row in page.rows(".streams")] == [[name, counts[name]] for name in ("k1", "k2", "k10", "lone")]
    assert page.each("h2") == ["k1"]
    page.find(".streams tbody tr", 3).click()
    assert page.each("h2") == ["lone"] and "There is no model" in page.each(".stack .prose p")[0]
    page.find(".streams tbody tr", 2).click()
    page.driver.refresh()
    assert page.each("h2") == ["k10"] and page.figures()["Events"] == counts["k10"]
    page.find(".streams th button", 1).click()
    page.find("input").send_keys("K1")
    assert page.each(".streams .name") == ["k1", "k10"]


def test_hostile_keys_show_as_text(report, tmp_path):
    path = write_table(tmp_path / "<img src=x>&amp;.csv", *support.keyed([*HOSTILE, "a\u202eb"]))
    page = report(path, "--key", "name", *QUICK)
    shown = page.each(".streams .name")
    assert page.each("h1") == [path.name] and sorted(shown) == sorted([*HOSTILE, r"a\u{202e}b"])
    for index, name in enumerate(shown):
        page.find(".streams tbody tr", index).click()
        page.driver.refresh()
        assert page.each("h2") == [name]


def test_a_network_has_its_adjacency_and_a_grid_of_kernels(report, tmp_path):
    names = [f"{index} {name}" for index, name in enumerate(HOSTILE[:3])]
    page = report(write_table(tmp_path / "a.csv", *support.network(names)), "--channel", "name", *QUICK[:2])
    rows = page.rows(".matrix")
    assert [row[0] for row in rows] == names
    shown = [[0 if cell == "·" else float(cell) for cell in row[1:]] for row in rows]
    assert np.array(shown) == pytest.approx(truth.adjacency(support.LINKS), abs=0.1)
    assert page.each(".square .cell", "node.textContent || '·'") == [cell for row in rows for cell in row[1:]]
    assert f"one event in {names[0]} adds to {names[1]}" in "".join(page.each(".about"))
    page.find("button.cell").click()
    assert f"one event in {names[0]} adds to {names[0]}" in "".join(page.each(".about"))


def test_a_large_network_lists_only_its_links(report, tmp_path):
    kernels = [[truth.exponential(0.5, 4) if i == j + 1 else None for j in range(12)] for i in range(12)]
    times, codes = truth.simulate_network([1.0] * 12, kernels, 600, 0)
    page = report(write_table(tmp_path / "a.csv", times, codes), "--channel", "name", *QUICK)
    assert len(page.each(".matrix.dense td")) == 144
    assert set(page.each(".cell .caption span")[:11]) == {f"{j} → {j + 1}" for j in range(11)}


def test_the_maps_of_a_camera_show_each_fault_in_its_place(report, tmp_path):
    page = report(*support.write_camera(tmp_path / "camera.npy"))
    assert page.each(".maps h3") == ["Rate", "Branching ratio Γ", "Time scale"]
    for index in (0, 1):
        _, green, _, alpha = np.array(page.map_colours(index)).T
        assert np.unravel_index(green.argmax(), green.shape) == support.FAULTY_TILE
        assert np.argwhere(alpha == 0).tolist() == [list(support.EMPTY_TILE)]
    assert page.marked_tiles("alarmed", 3, 2) == {support.DEAD_TILE}
    page.point(".map", 0.15, 0.75).click().perform()
    assert page.each("h2") == ["tile-x0-y1"] and page.marked_tiles("chosen", 3, 2) == {support.DEAD_TILE}
    assert page.rows(".alarms")[0][1] == "silence"
    page.point(".map", 0.5, 0.75).perform()
    assert page.each(".tip > *") == ["tile-x1-y1", "no events"]


def test_past_its_limit_the_report_keeps_plots_of_the_largest_streams(report, tmp_path, monkeypatch):
    monkeypatch.setattr(report_module, "_CURVES_KEPT", 2)
    page = report(write_table(tmp_path / "a.csv", *support.keyed(["a", "b", "c"], 600)), "--key", "name", *QUICK)
    assert [row["key"] for row in embedded(tmp_path / "report.html")["streams"] if "kernel" in row] == ["b", "c"]
    page.find(".streams tbody tr").click()
    assert "largest streams only" in page.each(".stack .prose p")[0]


@pytest.mark.parametrize("tick", [0, 1])
def test_the_rate_plot_counts_each_event_once(tmp_path, tick):
    times = np.floor(support.stream()) if tick else support.stream()
    assert main(["fit", str(write_table(tmp_path / "a.csv", times)), *QUICK, "--report", str(tmp_path / "a.html")]) == 0
    (stream,) = embedded(tmp_path / "a.html")["streams"]
    assert sum(stream["counts"]) == len(times)
    assert stream["counts"][:-1] == pytest.approx(np.histogram(times - times[0], stream["edges"])[0][:-1], abs=1)
    assert not tick or (np.diff(stream["edges"]) % tick == 0).all()


def test_the_productivity_is_drawn(report, tmp_path):
    page = report(write_table(tmp_path / "a.csv", *marked.catalogue()), "--mark", "name")
    assert page.each("h3") == ["Rate", "Kernel", "Productivity", "Fit: QQ plot"]
    marks, logs = read_off(page, "productivity", np.log)
    assert np.exp(np.interp([2.5, 3, 4], marks, logs)) == pytest.approx(marked.productivity([2.5, 3, 4]), rel=0.25)


def test_the_recovery_of_each_channel_is_drawn(report, tmp_path):
    names, trains = HOSTILE[:2], [1000 * marked.spikes(), 2000 * marked.spikes(2000, seed=1)]
    path = write_table(tmp_path / "a.csv", np.concatenate(trains), np.repeat(names, [4000, 2000]))
    page = report(path, "--channel", "name")
    assert page.run("return [...document.querySelector('select').options].map((own) => own.text)") == sorted(names)
    for name, dead_time in zip(names, (4, 8), strict=True):
        page.find("option", sorted(names).index(name)).click()
        ages, values = read_off(page, "recovery")
        assert ages[np.argmax(values > 0.5)] == pytest.approx(dead_time, rel=0.15)
