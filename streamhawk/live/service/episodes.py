"""A key's latest episodes as the outputs know them: opened by an alarm, and ended when its monitor has let go."""

import time
from collections.abc import Iterable
from typing import Any

from msgspec.structs import asdict, replace

from streamhawk.analysis.ledger import OPEN_KINDS
from streamhawk.api.alarm import Alarm
from streamhawk.api.records import as_number
from streamhawk.live.storage.schema import Episode

_KEPT = 50  # episodes that have ended, for each key


def episode_of(alarm: Alarm, *, is_guess: bool = False) -> Episode:
    """``is_guess`` says that the wall clock raised it, and that the monitor has yet to see its silence."""
    times = float(as_number(alarm.time)), float(as_number(alarm.start))
    figures = alarm.observed or 0, alarm.expected or 0.0
    return Episode(alarm.kind, alarm.message, alarm.channel, time.time(), *times, *figures, is_guess=is_guess)


def follow(
    episodes: list[Episode], going: Iterable[Alarm], over: Iterable[Alarm], now: float
) -> tuple[list[Episode], list[Episode]]:
    """Bring the episodes up to date with a monitor that has reached ``now``. Also return those that have ended."""
    known = [(episode_of(alarm), is_over) for alarms, is_over in ((going, False), (over, True)) for alarm in alarms]
    updated, ended = [], []
    for episode in episodes:
        if episode.end is None:
            latest, is_over = next((pair for pair in known if _is_same(episode, pair[0])), (None, True))
            if latest is not None:
                figures = {name: getattr(latest, name) for name in ("start", "observed", "expected")}
                episode = replace(episode, **figures, message=latest.message, is_guess=False)
            if is_over:
                end = max(latest.time if latest else now, episode.start)
                ended.append(episode := replace(episode, end=end))
        updated.append(episode)
    return [own for place, own in enumerate(updated) if own.end is None or place >= len(updated) - _KEPT], ended


def _is_same(told: Episode, other: Episode) -> bool:
    if told.is_guess:
        return other.kind == told.kind and other.start <= told.time and other.time >= told.start
    return (other.kind, other.channel, other.start) == (told.kind, told.channel, told.start)


def gravest(episodes: Iterable[Episode]) -> str | None:
    """The kind that gives a key its status, if any episode is open."""
    kinds = {episode.kind for episode in episodes if episode.end is None}
    return next((kind for kind in OPEN_KINDS if kind in kinds), None)


def episode_record(episode: Episode, key: str | None, kind: str = "alarm") -> dict[str, Any]:
    """The record of its alarm, with the latest figures, the wall ``clock`` of the alarm, and an ``end`` or None."""
    left_out = ("is_guess", "channel") if episode.channel is None else ("is_guess",)
    return {"type": kind, "key": key} | {name: own for name, own in asdict(episode).items() if name not in left_out}
