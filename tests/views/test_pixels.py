"""The map of the pixels in a browser: in a report, and live from a real ``watch`` on UDP."""

import socket

import numpy as np
import pytest

from streamhawk.cli import main
from tests.camera_scene import FAULTS, HEIGHT, WIDTH, faulty
from tests.support import wait_until
from tests.views.support import QUICK


def assert_shows_the_faults(page):
    wait_until(lambda: {(int(x), int(y)): kind for x, y, kind, *_ in page.rows(".pixel-parts")} == FAULTS)
    wait_until(lambda: page.map_colours(0)[10][20] == [213, 94, 0, 255])
    assert np.shape(page.map_colours(0)) == (HEIGHT, WIDTH, 4) and len(page.each(".map .ring")) == 3
    page.point(".map.pixels", 80.5 / WIDTH, 50.5 / HEIGHT).perform()
    place, kind, rate, frequency = page.each(".tip > *")
    assert (place, kind, frequency) == ("x 80, y 50", "flicker", "100 Hz")
    assert float(rate.removesuffix("/s")) == pytest.approx(200, abs=2)


@pytest.mark.parametrize("flags", [[], ["--tiles", "2x1", *QUICK]])
def test_the_report(page, tmp_path, flags):
    np.save(recording := tmp_path / "<img src=x onerror=broken=1>.npy", faulty())
    assert main(["fit", str(recording), "--pixels", "--report", str(tmp_path / "a.html"), *map(str, flags)]) == 0
    assert_shows_the_faults(page.open((tmp_path / "a.html").as_uri()))
    assert len(page.each(".map")) == (4 if flags else 1)


def test_a_live_camera(watch, page):
    service = watch("udp://127.0.0.1:0", "--pixels", "--sensor", f"{WIDTH}x{HEIGHT}", "--http", "127.0.0.1:0")
    events = faulty()[faulty()["t"] < 2.5e6]
    with socket.socket(type=socket.SOCK_DGRAM) as line:
        # In lots that fit the kernel's buffer, however slow the service is. The dtype is that of faery's packets.
        for first in range(0, len(events), 8000):
            for packet in np.array_split(events[first : first + 8000], 2):
                line.sendto(packet.tobytes(), service.place)
            service.reach(min(first + 8000, len(events)))
    assert_shows_the_faults(page.open(service.logged(r"^serving (\S+)$")[1]))
    assert {(record["x"], record["y"]): record["fault"] for record in service.json("/pixels")} == FAULTS
    page.open("about:blank")
    assert service.stop() == {} and len(service.records("pixel")) == 3
    assert f"stopped after {len(events):,} events" in service.text and "1 hot, 1 dead, 1 flickering" in service.text
