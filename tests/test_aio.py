import asyncio
import json
import socket
import threading
from contextlib import aclosing

import numpy as np
import pytest

from streamhawk import InputError, StreamhawkError, aio
from tests import marked
from tests.live.support import draw_events
from tests.support import free_port

OPTIONS = {"beta": 4.0, "order": 3, "on_change": "continue"}


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, 600))


async def collect(source, **options):
    return [update async for update in aio.models(source, **options)]


def test_models_over_a_socket_and_the_port_is_free_afterwards():
    port, times = free_port(), draw_events(1000).tolist()

    async def send():
        while True:
            try:
                _, writer = await asyncio.open_connection("127.0.0.1", port)
                break
            except ConnectionError:
                await asyncio.sleep(0.05)
        writer.write("".join(f"{t!r}\n" for t in times).encode())
        writer.close()
        await writer.wait_closed()

    async def program():
        sender = asyncio.create_task(send())
        async with aclosing(aio.models(f"tcp://127.0.0.1:{port}", every=0, **OPTIONS)) as updates:
            async for update in updates:
                if update.model and update.model.n_events == 1000:
                    await sender
                    break
        return update

    assert run(program()).model.branching_ratio == pytest.approx(0.5, abs=0.12)
    socket.create_server(("127.0.0.1", port)).close()
    assert not [thread for thread in threading.enumerate() if thread.name == "streamhawk-solver"]


def test_keys_alarms_and_bad_messages(caplog):
    times = draw_events(2000)

    async def messages():
        yield json.dumps({"at": times.tolist(), "key": "calm"})
        yield b"\xff"
        yield json.dumps({"at": [*times, *(times[-1] + np.arange(1, 200) * 1e-3)], "key": "wild"}).encode()

    updates = run(collect(messages(), time="at", **OPTIONS))
    assert {key: model.n_events for key, model, _ in updates if model} == {"calm": 2000, "wild": 2199}
    assert {key for key, _, alarms in updates if alarms} == {"wild"}
    assert "not UTF-8" in caplog.text


def test_marks_and_recovery_reach_the_models():
    async def messages():
        times, marks = marked.catalogue().tolist()
        yield json.dumps({"t": times, "size": [None, *marks[1:]], "key": "quakes"})
        yield json.dumps({"t": marked.spikes().tolist(), "key": "cell"})

    models = {key: model for key, model, _ in run(collect(messages(), mark="size"))}
    marked.assert_learned_marks(models["quakes"])
    marked.assert_learned_dead_time(models["cell"])
    assert models["quakes"].warnings[0].startswith("1 of the")


def test_errors_reach_the_program():
    async def wrong():
        yield {"t": 1}

    for source, options in [([1.0], {}), (wrong(), {}), (wrong(), {"order": 0}), ("http://:1", {})]:
        with pytest.raises(InputError):
            run(collect(source, **options))
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(StreamhawkError, match="cannot listen"),
    ):
        run(collect(f"tcp://127.0.0.1:{taken.getsockname()[1]}"))
