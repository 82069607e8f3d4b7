"""WebSockets, server-sent events and JSON lines, from real servers."""

import asyncio
import base64
import json
import threading
import time
from contextlib import aclosing

import numpy as np
import pytest

from streamhawk import aio
from streamhawk.cli import main
from streamhawk.live.sources import http
from streamhawk.live.sources.sse import EventStream
from tests.live.servers import HttpServer, WebSocketServer
from tests.live.support import draw_events
from tests.support import free_port

OPTIONS = {"beta": 4.0, "order": 3}
FIXED = ("--beta", "4", "--order", "3", "--on-change", "continue")
LINES = [("Content-Type", "application/x-ndjson")]
TIMES = draw_events(1200).tolist()
TOKEN = "s3cr3t-t0ken-0123456789abcdefghijklmnopqrstuvwxyz-0123456789abcdefghijklmnopqrstuvwxyz"
FORMS = {
    "websocket": (WebSocketServer, {}, lambda text, i: text),
    "events": (HttpServer, {}, lambda text, i: f"id: {i}\r\nevent: tick\r\ndata: {text}\r\n\r\n"),
    "lines": (HttpServer, {"headers": LINES}, lambda text, i: f"{text}\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_feed_is_followed_over_tls_through_failures(form, server, identity, watch, tmp_path):
    """The second connection replays some messages, and the third comes after a gap and a refusal."""
    kind, settings, write = FORMS[form]
    messages = [write(json.dumps({"at": t}), i) for i, t in enumerate(TIMES)]
    noise = [write(text, "x") for text in (f'{{"welcome": "{TOKEN}"}}', f"bad token {TOKEN}", "9" * 6000)]
    cut_short, seen_away = [messages[400][:-5]] * (kind is HttpServer), threading.Event()
    script = [noise + messages[:400] + cut_short, messages[300:600], 503, 503, 503, [seen_away.wait, *messages[900:]]]
    feed = server(kind, script, identity, **settings)
    (tmp_path / "headers").write_text(f"# for the feed\nX-Api-Key: {TOKEN}\n")
    url = f"{feed.url.replace('//', '//ann:hunter22@')}/a@b?token=abcd1234"
    flags = ("--header-file", tmp_path / "headers", "--ca-file", identity[0], "--max-message", 5000, "--time", "at")
    service = watch(url, "--http", ":0", *flags, *FIXED)
    service.until(lambda: "status 503" in service.get("/healthz")[1])
    seen_away.set()
    service.reach(900)
    assert service.get("/healthz") == (200, "ok\n")
    assert [service.incidents(reason) for reason in ("redelivered", "oversized", "malformed")] == [100, 1, 2]
    shown = service.get("/api/overview")[1]
    record = service.stop()[None]
    assert record["n_events"] == 900
    assert record["duration"] == pytest.approx(TIMES[599] - TIMES[0] + TIMES[-1] - TIMES[900])
    assert not [secret for secret in ("s3cr3t", "hunter", "abcd1234") if secret in service.text + shown]
    login = f"Basic {base64.b64encode(b'ann:hunter22').decode()}"
    for request in feed.requests:
        assert (request["path"], request["x-api-key"], request["authorization"]) == (
            "/a@b?token=abcd1234",
            TOKEN,
            login,
        )
    resumed = [request.get("last-event-id") for request in feed.requests]
    assert resumed == ([None, "399", *["599"] * 4] if form == "events" else [None] * 6)


def test_events_resume_from_the_stored_id_after_a_crash(server, watch, same_model, tmp_path):
    messages, killed = [f"id: é{i}\ndata: {t}\n\n" for i, t in enumerate(TIMES)], threading.Event()
    feed = server(HttpServer, [[*messages[:500], killed.wait], messages[500:], 204])
    service = watch(feed.url, "--state", tmp_path, "--http", ":0", *FIXED)
    service.reach(500)
    service.kill()
    killed.set()
    same_model(watch(feed.url, "--state", tmp_path, *FIXED).finish()[None], TIMES, **OPTIONS)
    assert feed.requests[1]["last-event-id"].encode("latin-1").decode() == "é499"


def test_a_quiet_feed_stays_open_and_lines_of_a_stated_length_end(server, monkeypatch, same_model, capsys):
    monkeypatch.setattr(http, "ANSWER_SECONDS", 1)
    body = "\n".join(map(repr, TIMES))
    script = [[body[:999], lambda: time.sleep(1.5), body[999:]]]
    feed = server(HttpServer, script, headers=[*LINES, ("Content-Length", len(body))])
    assert main(["watch", feed.url, *FIXED]) == 0
    same_model(json.loads(capsys.readouterr().out.splitlines()[-1]), TIMES, **OPTIONS)
    assert len(feed.requests) == 1


def test_aio_subscribes_on_each_connection_and_outlives_a_huge_message(server):
    messages = [json.dumps({"data": {"at": t, "side": side}}) for t in TIMES for side in ("buy", "sell")]
    feed = server(WebSocketServer, [[*messages[:1000], "9" * 9_000_000], messages[1000:]], n_expected=2)
    reading = {"time": "data.at", "where": "data.side=buy", "send": ["hello", "subscribe"]}

    async def program():
        async with aclosing(aio.models(feed.url, every=0, on_change="continue", **reading, **OPTIONS)) as updates:
            return await anext(model async for _, model, _ in updates if model and model.n_events == len(TIMES))

    assert asyncio.run(asyncio.wait_for(program(), 600)).duration == pytest.approx(np.ptp(TIMES))
    assert feed.received == ["hello", "subscribe"] * 2


@pytest.mark.parametrize("kind", [WebSocketServer, HttpServer])
def test_a_first_connection_that_fails_gives_one_line(kind, server, identity, capsys, tmp_path):
    secure, plain = server(kind, [], identity), server(kind, [401, 302])
    (tmp_path / "headers").write_text(f"Bearer {TOKEN}\n")
    for arguments, status, cause in [
        ([secure.url], 1, "certificate is not trusted"),
        ([secure.url.replace("127.0.0.1", "localhost"), "--ca-file", str(identity[0])], 1, "not trusted"),
        ([f"{plain.url}/?key={TOKEN}"], 1, "401: check the credentials"),
        ([plain.url], 1, "redirects"),
        ([f"{plain.url.rpartition(':')[0]}:{free_port()}/{TOKEN}"], 1, "Connection refused"),
        ([plain.url.replace("//", f"//ann:{TOKEN}/@")], 2, "needs a host"),
        ([plain.url, "--header-file", str(tmp_path / "headers")], 2, "line 1 of --header-file"),
        (["-", f"{plain.url}?key={TOKEN}"], 2, "unrecognized"),
        (["tcp://:0", "--send", TOKEN], 2, "--send needs"),
    ]:
        assert main(["watch", *arguments]) == status
        (line,) = [line for line in capsys.readouterr().err.splitlines() if "compiling" not in line]
        assert cause in line
        assert "s3cr3t" not in line
    assert len(plain.requests) == 2


@pytest.mark.parametrize("size", [1, 2, 7, 5000, 10**5])
def test_events_are_the_same_however_the_bytes_arrive(size):
    data = (
        b"\xef\xbb\xbfdata: [1,\r\ndata:2]\r\n\r\n: ping\n\nretry: 1500\rid: 7\rdata: 3\r\r"
        + b"data: 4\ndata: %b\nid: 8\n\n" % (b"9" * 9000)
        + b"data: 99999\n" * 9
        + b"\nid: \0\ndata: 5\n\nid: 9\ndata: 6\n"
    )
    stream = EventStream(20)
    events = [event for first in range(0, len(data), size) for event in stream.feed(data[first : first + size])]
    assert events == [(b"[1,\n2]", None), (b"3", b"7"), (None, b"8"), (None, None), (b"5", None)]
    assert (stream.last_id, stream.retry) == (b"8", 1.5)
