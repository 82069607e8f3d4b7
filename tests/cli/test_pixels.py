"""``--pixels`` and ``--mask``, on files."""

import base64
import io
import json
from unittest.mock import ANY

import numpy as np
import pytest

import streamhawk as sh
from tests.camera_scene import FAULTS, HEIGHT, WIDTH, faulty
from tests.support import need_module

QUICK = ("--beta", 1000, "--order", 1, "--loss", "least-squares")


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    np.save(path := tmp_path_factory.mktemp("pixels") / "sensor.npy", faulty())
    return path


def records(done):
    assert done.status == 0, done.err
    return [json.loads(line) for line in done.out.splitlines()]


def named(done):
    return {(record["x"], record["y"]): record["fault"] for record in records(done) if record["type"] == "pixel"}


def test_the_records(run, recording):
    hot, dead, flicker = records(done := run("fit", recording, "--pixels", "--json"))
    assert hot == {"type": "pixel", "x": 20, "y": 10, "fault": "hot", "rate": pytest.approx(815, rel=0.05)}
    assert dead == {"type": "pixel", "x": 30, "y": 20, "fault": "dead", "rate": 0.0}
    assert (flicker["fault"], flicker["rate"], flicker["frequency"]) == ("flicker", pytest.approx(200, abs=2), 100)
    assert "too short to call them dead" in done.err


def test_the_summary(run, recording):
    lines = [line.split() for line in run("fit", recording, "--pixels").out.splitlines()]
    assert "Of 6,144 pixels: 1 hot, 1 dead, 1 flickering.".split() in lines  # noqa: SIM905
    assert ["flicker", "80", "50", ANY, "100", "Hz"] in lines and ["dead", "30", "20", "0"] in lines


@pytest.mark.parametrize("command", [["fit"], ["watch", "--on-change", "continue"]])
def test_tiles_add_models(run, recording, command):
    done = run(*command, recording, "--pixels", "--tiles", "2x1", "--json", *QUICK)
    models = {record["key"]: record["n_events"] for record in records(done) if record["type"] == "model"}
    assert named(done) == FAULTS and len(models) == 2 and sum(models.values()) == len(faulty())


def test_a_region_keeps_the_sensors_coordinates(run, recording):
    assert named(run("fit", recording, "--pixels", "--json", "--region", "25,15,60,40")) == {
        (30, 20): "dead",
        (80, 50): "flicker",
    }


@pytest.mark.parametrize("order", ["newest first", "shuffled"])
def test_a_table_in_seconds_and_in_any_order(run, tmp_path, order):
    events = faulty()[faulty()["t"] < 2.5e6]
    events = events[::-1] if order == "newest first" else np.random.default_rng(0).permutation(events)
    rows = "".join(f"{t / 1e6:.6f},{x},{y},{p:d}\n" for t, x, y, p in events.tolist())
    (path := tmp_path / "events.csv").write_text(f"t,x,y,p\n{rows}")
    assert named(done := run("fit", path, "--pixels", "--json")) == FAULTS and "taken as seconds" in done.err


def test_the_output_is_a_mask(run, recording, tmp_path):
    (mask := tmp_path / "mask.jsonl").write_text(
        run("fit", recording, "--pixels", "--tiles", "1x1", "--json", *QUICK).out
    )
    assert named(done := run("fit", recording, "--pixels", "--json", "--mask", mask)) == {}
    assert "leaves out 3 pixels" in done.err
    n_kept = sum((x, y) not in FAULTS for x, y in faulty()[["x", "y"]].tolist())
    assert records(run("fit", recording, "--json", "--mask", mask, *QUICK))[0]["n_events"] == n_kept
    assert len(sh.read_events(faulty(), mask=mask)) == n_kept


LINES = '{"type": "pixel", "x": 1, "y": 2}\n{"x": 0, "y": 1}\n'
TABLE = "t,x,y,p\n10,1,2,1\n20,2,1,1\n30,0,1,0\n45,3000,2,1\n"


@pytest.mark.parametrize(
    "content",
    [
        LINES.encode(),
        LINES.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        LINES.encode("utf-16"),
        json.dumps([{"x": 1.0, "y": "2"}, {"type": "alarm"}, {"x": 0, "y": 1}], indent=2).encode(),
    ],
    ids=["lines", "Windows", "PowerShell", "an array"],
)
def test_a_mask_as_other_programs_save_it(tmp_path, content):
    (mask := tmp_path / "mask").write_bytes(content)
    events = sh.read_events(io.StringIO(TABLE), mask=mask)
    assert (events.origin, len(events)) == (20e-6, 2)


def test_a_healthy_sensor_has_an_empty_mask(tmp_path):
    (mask := tmp_path / "mask").touch()
    assert len(sh.read_events(io.StringIO(TABLE), mask=mask)) == 4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LINES + "fault x y\n", "line 3: this is not JSON: make it with"),
        (LINES + '\n{"x": 1}', 'line 4: {"x": 1} names no pixel'),
        ('[{"x": 1, "y": 1}, {"x": -1, "y": 1}]', "item 2"),
        ('{"x": 1.5, "y": 1}', "names no pixel"),
        ('{"x": true, "y": 1}', "names no pixel"),
        ('{"x": 1e999, "y": NaN}', "names no pixel"),
        ("3 9", "names no pixel"),
        ("[" * 100_000, "not JSON"),
        (" " * (2**24 + 1), "limit of 16 MiB"),
        ('{"x": 96, "y": 1}', "(96, 1), off the 96x64 sensor"),
        (None, "cannot read --mask"),
    ],
    ids=range(11),
)
def test_a_bad_mask_is_refused(run, recording, tmp_path, content, message):
    if content is not None:
        (tmp_path / "mask").write_text(content)
    status, out, err = run("fit", recording, "--pixels", "--mask", tmp_path / "mask")
    assert (status, out) == (2, "") and message in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--sensor", "60000x60000"], "limit of 2048x2048"), (["--region", "0,0,2,50"], "at least 3x3")],
)
def test_an_area_that_cannot_be_checked_is_refused(run, recording, flags, message):
    status, _, err = run("fit", recording, "--pixels", *flags)
    assert status == 2 and message in err


def test_what_is_no_camera_is_refused(run, tmp_path):
    (path := tmp_path / "times.txt").write_text("1\n2\n4\n")
    for arguments, message in [
        (["fit", path], "no pixels"),
        (["watch", path], "no pixels"),
        (["watch", "udp://127.0.0.1:0"], "--sensor 640x480"),
        (["watch", "tcp://127.0.0.1:0"], "udp://"),
    ]:
        status, _, err = run(*arguments, "--pixels")
        assert status == 2 and message in err


def test_the_map_has_a_point_for_each_pixel(run, recording, tmp_path):
    image = need_module("matplotlib.image")
    page = tmp_path / "page.html"
    assert run("fit", recording, "--pixels", "--report", page).status == 0
    data = json.loads(page.read_text("utf-8").partition('type="application/json">')[2].partition("</script>")[0])
    picture = image.imread(io.BytesIO(base64.b64decode(data["pixels"]["image"].partition(",")[2])))[..., :3]
    assert picture.shape == (HEIGHT, WIDTH, 3)
    assert {(x, y) for y, x in np.argwhere(np.ptp(picture, axis=2) > 0).tolist()} == set(FAULTS)
    assert picture[:, :60].mean() > 3 * picture[:, 80:].mean()
