"""Live models for asyncio programs."""

import asyncio
import threading
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Sequence
from contextlib import suppress
from typing import Any, Literal, NamedTuple

from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.api.monitor import Alarm
from streamhawk.errors import InputError
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.where import conditions
from streamhawk.keyed.recipe import Recipe
from streamhawk.live.addresses import ConnectOptions
from streamhawk.live.incidents import Incidents
from streamhawk.live.service.loop import Service, Settings
from streamhawk.live.service.output import Output
from streamhawk.live.sources.base import MessageOptions, Source
from streamhawk.live.sources.choose import choose_source
from streamhawk.live.sources.pushed import Pushed

__all__ = ["Update", "models"]

_MAX_ALARMS = 1000


class Update(NamedTuple):
    """A key's latest model, and its alarms since the last update.

    ``model`` is None only if an alarm comes before the key's first model.
    """

    key: str | None
    model: HawkesModel | NetworkModel | None
    alarms: tuple[Alarm, ...]


async def models(
    source: str | AsyncIterable[Any],
    *,
    every: float = 2.0,
    time: str | None = None,
    unit: str | None = None,
    key: str | None = None,
    channel: str | None = None,
    mark: str | None = None,
    where: str | Sequence[str] = (),
    send: str | Sequence[str] = (),
    arrival_time: bool = False,
    false_alarm: float = 1e-6,
    on_change: Literal["restart", "continue"] = "restart",
    **options: Any,
) -> AsyncGenerator[Update, None]:
    """Yield each key's current model, at most once in ``every`` seconds, and at once on an alarm.

    ``source`` is a URL that ``streamhawk watch`` takes, or an async iterable of messages: bytes, text, or objects
    with ``topic`` and ``payload``, as aiomqtt gives them. One whose ``retain`` is set is old news, and is ignored.
    The other arguments are the flags of ``streamhawk watch``, and ``options`` those of ``HawkesIdentifier``.

    The work runs on other threads. A consumer that falls behind skips to each key's latest model. Bad
    messages are logged to the ``streamhawk`` logger and skipped. When the iterable ends or raises, every
    key's last model is yielded first.

    >>> async def clicks():
    ...     for t in HawkesModel.exponential(1.0, [0.5], [4.0]).simulate(2000, seed=1):
    ...         yield f'{{"t": {t}, "key": "door"}}'
    >>> async def last_update():
    ...     return [update async for update in models(clicks())][-1]
    >>> update = asyncio.run(last_update())
    >>> update.key, round(update.model.branching_ratio, 1)
    ('door', 0.5)
    """
    if not (isinstance(every, int | float) and every >= 0):
        raise InputError(f"every={every!r} must be a number of seconds, zero or more")
    settings = Settings(recipe=Recipe(options, false_alarm, on_change), every=every)
    messages = MessageOptions(
        read=ReadOptions(
            time=time,
            unit=unit,
            key=key,
            channel=channel,
            mark=mark,
            where=conditions(where),
            timezone=options.get("timezone"),
        ),
        arrival_time=arrival_time,
    )
    reader: Source
    if isinstance(source, str):
        reader = choose_source(
            source, messages, Incidents(), ConnectOptions(send=[send] if isinstance(send, str) else send)
        )
    elif isinstance(source, AsyncIterable):
        reader = Pushed(messages, Incidents())
    else:
        raise InputError(f"source must be a URL or an async iterable, not {type(source).__name__}")

    loop, news = asyncio.get_running_loop(), asyncio.Event()
    mailbox = _Mailbox(lambda: loop.call_soon_threadsafe(news.set))
    service = Service(reader, settings, [mailbox])
    threading.Thread(target=mailbox.serve, args=(service,), name="streamhawk-service", daemon=True).start()
    feeder = None
    if isinstance(reader, Pushed) and not isinstance(source, str):
        feeder = asyncio.create_task(reader.feed(source))
    try:
        finished = False
        while not finished:
            await news.wait()
            news.clear()
            finished = mailbox.finished
            while (update := mailbox.pop()) is not None:
                yield update
        if mailbox.error is not None:
            raise mailbox.error
        if feeder is not None:
            await feeder
    finally:
        if feeder is not None:
            feeder.cancel()
        service.stop(last_models=False)
        while not mailbox.finished:  # so that the port is free on return
            await asyncio.sleep(0.01)


class _Mailbox(Output):
    """Holds one update for each key, on its way from the service's thread to the event loop."""

    def __init__(self, notify: Callable[[], object]) -> None:
        self.finished = False
        self.error: BaseException | None = None
        self._notify = notify
        self._latest: dict[str | None, HawkesModel | NetworkModel] = {}
        self._waiting: dict[str | None, list[Alarm]] = {}
        self._lock = threading.Lock()

    def serve(self, service: Service) -> None:
        try:
            service.run()
        except BaseException as error:  # raised again in the event loop
            self.error = error
        self.finished = True
        self._wake()

    def model(self, key: str | None, record: str, model: HawkesModel | NetworkModel | None) -> None:
        with self._lock:
            if model is not None:
                self._latest[key] = model
            self._waiting.setdefault(key, [])
        self._wake()

    def alarm(self, key: str | None, record: str, alarm: Alarm) -> None:
        with self._lock:
            self._waiting[key] = [*self._waiting.get(key, [])[1 - _MAX_ALARMS :], alarm]
        self._wake()

    def pop(self) -> Update | None:
        with self._lock:
            for key in self._waiting:
                return Update(key, self._latest.get(key), tuple(self._waiting.pop(key)))
        return None

    def _wake(self) -> None:
        with suppress(RuntimeError):  # the event loop has closed
            self._notify()
