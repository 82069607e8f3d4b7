"""What the name of a column says about it."""

import re
from enum import IntEnum
from functools import lru_cache

from streamhawk.errors import InputError
from streamhawk.formats.options import UNITS
from streamhawk.formats.stamps.spelling import plain


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_TIME = _set(
    "t ts time times timestamp timestamps stamp stamps datetime date dates epoch unix unixtime posix utc "
    "when zeit uhrzeit zeitstempel zeitpunkt datum temps heure horodatage tiempo fecha hora tempo ora tijd "
    "tid czas время дата 时间 時間 日時 時刻 日期 日付 시간"
)
_FILLER = _set("event events origin in since gmt iso iso8601 8601 string str and of elapsed")
_HINTS = _set("onset onsets arrival arrivals created occurred updated sent received elapsed spikes clock")
_LENGTHS = _set(
    "duration latency delay interval intervals gap gaps delta diff isi iat interarrival inter lag wait "
    "waiting response reaction rt processing taken spent timeout ttl age error uncertainty length period dauer"
)
_IDENTIFIERS = _set(
    "id ids idx index indices uuid guid seq sequence row rowid rownames no nr num number n # unnamed count "
    "counter serial eventid evid"
)
_PARTS = {
    word: part
    for part, spellings in {
        "year": "year yr yy yyyy jahr année año",
        "month": "month mon mo monat mois mes",
        "day": "day dy dd tag jour día",
        "day of year": "doy jday yday dayofyear julianday",
        "hour": "hour hours hr hh stunde",
        "minute": "minute minutes min mn mi",
        "second": "second seconds sec secs ss sekunde",
        "fraction": "ms msec millisecond milliseconds us usec usecs microsecond microseconds "
        "ns nsec nsecs nano nanos micro micros milli millis nanosec nanosecond nanoseconds",
        "zone": "tz zone timezone utcoffset tzoffset",
    }.items()
    for word in spellings.split()
}
_GAPS = re.compile(
    r"\b(?:isis?|iats?|iei|gaps?|inter ?(?:arrival|event|spike)s?|since (?:the )?(?:last|prev|previous|prior)"
    r"|from (?:last|prev|previous)(?: event)?$|between (?:events|arrivals|spikes))\b"
)
_COUNTS = _set("count counts cnt n num number events cases hits requests arrivals occurrences frequency freq anzahl")
_LABELS = _set("id idx name label key entity user unit neuron channel sequence trial session")
_ENVELOPE = re.compile(r"^(?:(?:properties|attributes|fields|payload|_source|data|record|header)\.)+(?=\w)")
_DAYS = _set("date dates datetime datum fecha дата 日期 日付")
# Outside brackets these mean other things: time_min is a minimum, and time_y comes from a merge.
_ONLY_IN_BRACKETS = _set("m min h d w y day week year hour minute")


class Rank(IntEnum):
    """How likely a name is to be that of the time."""

    NEVER = 0
    SILENT = 1
    HINT = 2
    EXACT = 3


def words(name: str) -> list[str]:
    """Split a name into lower-case words.

    >>> words("eventTime (µs)")
    ['event', 'time', 'μs']
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-zA-Z])", " ", plain(name))
    return re.findall(r"[^\W_]+|#", spaced.casefold())


@lru_cache(maxsize=1024)
def rank(name: str) -> Rank:
    """Judge a name. The envelope around a nested JSON field does not count.

    >>> [rank(name).name for name in ("Time (ms)", "created_at", "price", "event_id", "response_time")]
    ['EXACT', 'HINT', 'SILENT', 'NEVER', 'NEVER']
    """
    found = words(_ENVELOPE.sub("", name))
    if not found:
        return Rank.SILENT
    if counts_rows(name) or is_length(name):
        return Rank.NEVER
    # As in "userid". In Scandinavia "tid" is the time, and elsewhere the id of a thread or a trade.
    if found == ["tid"]:
        return Rank.HINT
    if part(name) == "zone" or (found[-1].endswith("id") and not found[-1].endswith("tid")):
        return Rank.NEVER
    core = [word for word in found if word not in _FILLER and word not in UNITS]
    if core and _TIME.issuperset(core):
        return Rank.EXACT
    if "".join(core) in ("eventtime", "origintime", "eventdate", "timeutc"):
        return Rank.EXACT
    if _IDENTIFIERS.intersection(found[:1]):
        return Rank.NEVER
    if (
        (_TIME | _HINTS).intersection(word.rstrip("0123456789") for word in found)
        or any(word.endswith(("time", "times", "timestamp", "zeit")) for word in found)
        or (len(found) > 1 and found[-1] == "at")
        or (not core and unit_in(name))
    ):
        return Rank.HINT
    return Rank.SILENT


def counts_rows(name: str) -> bool:
    """Whether a name is that of an index or an identifier."""
    found = words(name)
    return bool(found) and (found[-1] in _IDENTIFIERS or found[:2] == ["unnamed", "0"])


def is_length(name: str) -> bool:
    """Whether a name is that of a length of time."""
    return bool(_LENGTHS.intersection(words(_ENVELOPE.sub("", name)))) or names_gaps(name)


def names_gaps(name: str) -> bool:
    """Whether a name says that its values are the gaps between events.

    >>> [names_gaps(name) for name in ("time_since_last_event", "ISI (ms)", "time_since_start")]
    [True, True, False]
    """
    return bool(_GAPS.search(" ".join(words(name))))


def names_a_count(name: str) -> bool:
    """Whether a name says that its values count events."""
    found = words(name)
    return bool(found) and (found[-1] in _COUNTS - {"number", "num"} or found[0] in ("n", "num", "number", "count"))


def names_a_label(name: str) -> bool:
    """Whether a name says that its value tells one sequence from another."""
    return bool(_LABELS.intersection(words(name)[-1:]))


def unit_in(name: str) -> str | None:
    """Return the time unit that a name states.

    >>> unit_in("time_ms"), unit_in("t [min]"), unit_in("time_min")
    ('ms', 'min', None)
    """
    bracket = re.search(r"[(\[/]\s*(?:in )?(\w+)\.?\s*[)\]]?\s*$", plain(name).casefold())
    if bracket and bracket[1] in UNITS and bracket[1] != "m":
        return UNITS[bracket[1]]
    found = words(name)
    if len(found) > 2 and found[1] in ("since", "from", "after", "of", "past"):
        found = found[:1] if found[0] in UNITS or found[1] not in ("of", "past") else found
    return UNITS.get(found[-1]) if found and found[-1] not in _ONLY_IN_BRACKETS else None


def names_a_date(name: str) -> bool:
    """Whether a name speaks of a date, and not just of a time."""
    return bool(_DAYS.intersection(words(name)))


def part(name: str) -> str | None:
    """Return the part of a date that a column holds, by its name."""
    found = [word for word in words(name.rpartition(".")[2] or name) if word != "#"]
    # As in C's tv_sec and tv_usec.
    if len(found) == 2 and found[0] in (*_TIME, "tv") and _PARTS.get(found[1]) in ("second", "fraction"):
        return _PARTS[found[1]]
    return _PARTS.get("".join(found))


def stem(name: str) -> tuple[str, ...]:
    """Return what is left of a name without its words for time: "start" of ``start_date``."""
    return tuple(word for word in words(name) if word not in _TIME and word not in _FILLER)


def label(names: list[str], column: int) -> str:
    """Return the name of a column, or its number if it has none."""
    return names[column] or str(column)


def listing(names: list[str]) -> str:
    """List the columns for a message."""
    if names == [""]:
        return "it has no header, and only one column"
    if not any(names):
        return f"it has no header, and its columns are numbered 0 to {len(names) - 1}"
    shown = ", ".join(repr(label(names, column)[:40]) for column in range(min(len(names), 30)))
    return f"its columns are {shown}" + ", ..." * (len(names) > 30)


def find(names: list[str], wanted: str | int, flag: str) -> int | None:
    """Return the column with this name, in any case and spacing, or with this number from 0."""
    if isinstance(wanted, str):
        key = "".join(words(wanted))
        for matches in (
            [i for i, name in enumerate(names) if name and name == wanted.strip()],
            [i for i, name in enumerate(names) if key and "".join(words(name)) == key],
            [i for i, name in enumerate(names) if key and "".join(words(_bare(name))) == key],
        ):
            if len(matches) > 1:
                numbers = " or ".join(map(str, matches[:5]))
                raise InputError(f"several columns match {flag} {wanted!r}: give its number, {numbers}")
            if matches:
                return matches[0]
        if not re.fullmatch(r"\s*[0-9]{1,9}\s*", wanted):
            return None
    return int(wanted) if 0 <= int(wanted) < len(names) else None


def require(names: list[str], wanted: str | int, flag: str) -> int:
    """Like :func:`find`, for a column that must be there."""
    column = find(names, wanted, flag)
    if column is None:
        raise InputError(f"{flag} {wanted!r} names no column: {listing(names)}")
    return column


def _bare(name: str) -> str:
    """Drop a unit in brackets, and the parents of a nested field."""
    return re.sub(r"[(\[][^()\[\]]*[)\]]$", "", name).rpartition(".")[2]
