"""Which fields of a message are read, and how they are found in it."""

import math
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import islice
from operator import attrgetter
from typing import Annotated, Any

import msgspec

from streamhawk.errors import InputError
from streamhawk.formats.messages.times import as_number
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.paths import Steps, follow, resolve

TOPIC = "@topic"  # as the name of the channel field: each topic is a channel of one network
TIME = "t"  # the time field, unless another is named or found

TIME_TYPE: Any = float | int | str
_LABEL: Any = str | int | float | bool
_TYPES: dict[str, Any] = {
    "time": TIME_TYPE | list[TIME_TYPE] | None,
    "key": _LABEL | None,
    "channel": _LABEL | list[_LABEL] | None,
    "seq": Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)] | float | str | None,
    "mark": TIME_TYPE | list[TIME_TYPE | None] | None,
}
values_of = attrgetter(*_TYPES)  # of a projected message, as ``Fields.read`` gives them

_MAX_LABEL = 256
_LARGEST_MARK = 1e100  # its square is still a number
_DEEPEST, _MOST_LEAVES = 8, 200  # of a message that is searched or described: real ones have under 5 and 100
_VERDICTS_KEPT = 1024  # values of the filtered fields


class Fields:
    """The names of the time, the key, the channel, the seq and the mark. One is None if that is not read."""

    def __init__(self, options: ReadOptions, seq: str | None, arrival_time: bool) -> None:
        given = {"time": options.time, "key": options.key, "channel": options.channel, "seq": seq}
        # A count is read as a mark is, and ``FeedSpreader`` then makes events of it.
        given["mark"], self.flags = options.mark or options.count, {"mark": "count"} if options.count else {}
        self.named = {role: str(name) for role, name in given.items() if name not in (None, TOPIC)}
        if len(set(self.named.values())) < len(self.named):
            raise InputError("--time, --key, --channel, --seq and --mark or --count must name different fields")
        self.where, self.by_topic = options.where, options.channel == TOPIC
        # A field that has been given one role is not read in another by default: `--key channel`. Nor does a
        # filter that leaves one channel make a network.
        taken = {*self.named.values(), *({c.field for c in self.where if c.relation == "="} & {"channel"})}
        usual = {"time": TIME, "key": "key", "channel": "channel", "seq": "seq", "mark": None}
        self.names = {role: self.named.get(role, None if name in taken else name) for role, name in usual.items()}
        for role in ("time", "seq") * arrival_time + ("channel",) * self.by_topic:
            self.names[role] = None
            self.named.pop(role, None)

    def read(self, record: Any, time: str | None) -> list[Any]:
        """Return the time, key, channel, seq and mark of a decoded record, checked for their types."""
        values = []
        for role, name in (self.names | {"time": time}).items():
            value = record if role == "time" and name and is_bare(record, name) else find(record, name)
            try:
                values.append(None if value is None else msgspec.convert(value, _TYPES[role]))
            except msgspec.ValidationError as error:
                raise InputError(f"its {name!r} cannot be the {self.flags.get(role, role)}: {error}") from None
        return values


class Projection:
    """Decodes just the fields at some fixed places, which takes a third of the time of decoding all.

    A message of the type ``root`` has an attribute for each role of the ``Fields``. If there is a filter,
    ``judge(tested(message))`` is its verdict, or None if one of its fields is absent. If the time is nested,
    ``time_and_key(message)`` is quicker than two attributes.
    """

    def __init__(self, fields: Fields, places: dict[str, Steps]) -> None:
        """``places`` has the steps to each field by its name, and under "" those to the time. May raise TypeError."""
        roles = {role: places.get("" if role == "time" else name or "\0") for role, name in fields.names.items()}
        tested = [places[condition.field] for condition in fields.where]
        types = dict.fromkeys(tested, Any) | {steps: _TYPES[role] for role, steps in roles.items() if steps}
        self.root, paths = _struct_for(types)
        single: Any = TIME_TYPE | self.root
        self.decode = msgspec.json.Decoder(single | list[single]).decode
        found = {role: paths[steps] if steps else "absent" for role, steps in roles.items()}
        for role, path in found.items():
            setattr(self.root, role, property(attrgetter(path)) if "." in path else getattr(self.root, path))
        self.time_and_key = attrgetter(found["time"], found["key"]) if "." in found["time"] else None
        self.tested = attrgetter(*(paths[steps] for steps in tested)) if tested else None

        @lru_cache(_VERDICTS_KEPT, typed=True)  # to Python, true is 1
        def judge(*values: Any) -> bool | None:
            return None if None in values else all(c.holds(v) for c, v in zip(fields.where, values, strict=True))

        self.judge: Callable[[Any], bool | None] = judge if len(tested) == 1 else lambda values: judge(*values)


def _struct_for(types: dict[Steps, Any]) -> tuple[Any, dict[Steps, str]]:
    """Make nested structs with these types at these places, and return the attribute path to each."""
    members: list[Any] = [("absent", Any, None)]
    keys = {"absent": "@absent"}
    paths: dict[Steps, str] = {}
    for number, key in enumerate(dict.fromkeys(steps[0] for steps in types)):
        below = {steps[1:]: kind for steps, kind in types.items() if steps[0] == key}
        if not isinstance(key, str) or re.search(r'["\\\0-\x1f]', key) or (() in below and len(below) > 1):
            raise TypeError("no struct has such a field")
        keys[member := f"field{number}"] = key
        if () in below:
            members.append((member, below[()], None))
            paths[key,] = member
        else:
            inner, inner_paths = _struct_for(below)
            members.append((member, inner, inner()))
            paths |= {(key, *steps): f"{member}.{path}" for steps, path in inner_paths.items()}
    return msgspec.defstruct("Message", members, rename=keys, frozen=True, gc=False), paths


def find(record: Any, name: str | None) -> Any:
    """Return the value of a field, or None."""
    if name is None or (steps := resolve(record, name)) is None:
        return None
    return follow([record], steps)[0]


def is_bare(record: Any, time: str) -> bool:
    """Whether a record is itself a time, or an array of times, and has no fields. A number names an array's item."""
    return type(record) is not dict and not (type(record) is list and time.partition(".")[0].isdigit())


def are_objects(value: Any) -> bool:
    return type(value) is list and bool(value) and type(value[0]) is dict


def unnest(record: Any, path: str) -> list[Any]:
    """Where a path leads through an array of objects, make a record of each.

    >>> unnest({"market": "A", "trades": [{"at": 1}, {"at": 2}]}, "trades.at")
    [{'market': 'A', 'trades': {'at': 1}}, {'market': 'A', 'trades': {'at': 2}}]
    """
    key, dot, rest = path.partition(".")
    if not (dot and type(record) is dict and key in record) or resolve(record, path) is not None:
        return [record]
    items = record[key] if are_objects(record[key]) or record[key] == [] else [record[key]]
    found = [inner for item in items for inner in unnest(item, rest)]
    return [record] if found and found[0] is record[key] else [record | {key: inner} for inner in found]


def leaves(record: Any) -> dict[str, Any]:
    """Return the first values of a record by their dotted paths. An array of objects is shown by its first."""
    return dict(islice(_leaves(record, ()), _MOST_LEAVES))


def _leaves(value: Any, parents: tuple[str, ...]) -> Iterator[tuple[str, Any]]:
    value = value[0] if are_objects(value) else value
    if type(value) is dict and len(parents) < _DEEPEST:
        for key, inner in value.items():
            yield from _leaves(inner, (*parents, key))
    elif parents:
        yield ".".join(parents), value


def label(value: str | float | bool, role: str = "channel") -> str:
    text = value if type(value) is str else str(value).lower().removesuffix(".0")
    if len(text) > _MAX_LABEL:
        raise InputError(f"its {role} is longer than {_MAX_LABEL} characters")
    return text


def whole_number(seq: float | str) -> int:
    """Read a ``seq`` that was written as ``7.0`` or ``"7"``."""
    if whole := re.fullmatch(r"([0-9]{1,18})(\.0)?", str(seq).strip()):
        return int(whole[1])
    raise InputError(f"its seq, {seq!r:.40}, is not a whole number: name another field with --seq")


def mark_of(value: Any, role: str = "mark") -> float:
    """Read a mark, which exchanges write as text. One that is missing is NaN."""
    if value is None or value == "":
        return math.nan
    if (number := as_number(value)) is None or not abs(number) < _LARGEST_MARK:
        raise InputError(f"its {role}, {value!r:.40}, is not a number")
    return float(number)
