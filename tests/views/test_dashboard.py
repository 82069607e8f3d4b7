"""The live page of a real ``watch --http``, in a browser."""

import json
import socket

import numpy as np
import pytest

from tests import truth
from tests.support import wait_until
from tests.views import support
from tests.views.support import HOSTILE, QUICK


@pytest.fixture
def live(watch, page):
    def start(*arguments, source="tcp://127.0.0.1:0"):
        service = watch(source, "--http", "127.0.0.1:0", "--every", "0.1", *arguments)
        page.open(service.logged(r"^serving (\S+)$")[1])
        return service

    return start


def send(service, times, **fields):
    service.send(json.dumps({"t": times.tolist(), **fields}).encode() + b"\n")


def test_the_page_follows_streams_from_the_first_event_to_the_end(live, page):
    service = live(*QUICK)
    wait_until(lambda: page.each(".empty") == ["Waiting for the first events."])
    assert page.each(".health") == ["live"]

    times, names = support.keyed(HOSTILE, 600)
    for name in HOSTILE:
        send(service, times[names == name], key=name)
    counts = sorted([name, f"{np.sum(names == name):,}"] for name in HOSTILE)
    wait_until(lambda: sorted([row[0], row[3]] for row in page.rows(".streams") if row[6] != "–") == counts)

    key = "a&key=b#c+d %41"
    page.find(".streams tbody tr", page.each(".streams .name").index(key)).click()
    wait_until(lambda: page.each(".stack > h2") == [key])
    assert float(page.figures()["Branching ratio Γ"]) == pytest.approx(0.5, abs=0.1)
    wait_until(lambda: page.plot("kernel", ".band") and page.plot("rate seen", ".band"))

    send(service, 600 + np.linspace(0.1, 0.2, 500), key=key)
    wait_until(lambda: page.each(".now li.burst button") == [key])
    assert page.each(".episodes p", "node.getBoundingClientRect().right <= innerWidth")[0]
    wait_until(lambda: page.plot("branching ratio", ".line") and page.plot("rate seen", ".mark.burst"))
    here = page.run("return location.origin")
    assert all(
        url.startswith(here) for url in page.run("return performance.getEntriesByType('resource').map((r) => r.name)")
    )
    assert page.errors() == []

    service.stop()
    wait_until(lambda: page.each(".health")[0].startswith("no answer since"))
    assert page.each(".stack > h2") == [key]
    page.open("about:blank")
    assert all("net::ERR_" in error for error in page.errors())


def test_a_network_has_its_adjacency_and_a_grid_of_kernels(live, page):
    service, (times, names) = live(*QUICK), support.network([f"{i} {name}" for i, name in enumerate(HOSTILE[:3])])
    send(service, times, channel=names.tolist())
    wait_until(lambda: page.figures().get("Events") == f"{len(times):,}" and page.each(".cell svg"))
    rows = page.rows(".matrix")
    assert [row[0] for row in rows] == sorted(set(names))
    shown = [[0 if cell == "·" else float(cell) for cell in row[1:]] for row in rows]
    assert np.array(shown) == pytest.approx(truth.adjacency(support.LINKS), abs=0.1)
    assert page.each(".square .cell", "node.textContent || '·'") == [cell for row in rows for cell in row[1:]]
    assert page.each(".streams") == []


def test_a_camera_has_heat_maps(live, page, tmp_path):
    path, *flags = support.write_camera(tmp_path / "camera.npy")
    service, events = live(*flags, source="udp://127.0.0.1:0"), np.load(path)
    packed = events.astype([("t", "<u8"), ("x", "<u2"), ("y", "<u2"), ("p", "?")])
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for begin in range(0, len(packed), 4000):
            sender.sendto(packed[begin : begin + 4000].tobytes(), service.place)
            service.reach(min(begin + 4000, len(packed)))
    wait_until(lambda: [row[6] != "–" for row in page.rows(".streams")] == [True] * 5)
    assert page.each(".maps h3") == ["Rate", "Branching ratio Γ", "Time scale"]
    _, green, _, alpha = np.array(page.map_colours(1)).T
    assert np.unravel_index(green.argmax(), green.shape) == support.FAULTY_TILE
    assert np.argwhere(alpha == 0).tolist() == [list(support.EMPTY_TILE)]
    page.point(".map", 0.15, 0.25).click().perform()
    wait_until(lambda: page.each(".stack > h2") == ["tile-x0-y0"])


def test_refused_messages_show_with_their_cause_as_text(live, page):
    service = live(*QUICK, "--key", "site")
    service.send(b'{"<img src=x>": 21.5}\n' * 9)
    wait_until(lambda: page.each(".health") == ["in trouble"])
    assert "its fields are '<img src=x>'" in page.each("p.warning")[0]
    send(service, np.arange(50) + 5000)
    wait_until(lambda: page.each(".health") == ["live"] and "count up by one" in page.each("main")[0])
    refusal, miss = page.each("main > .prose p")
    assert ("--arrival-time" in refusal, "no 'site', the field of --key" in miss, page.each("img")) == (True, True, [])
