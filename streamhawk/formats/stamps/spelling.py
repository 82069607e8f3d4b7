"""The grammar of dates and clock times.

It works on *shapes*: a stamp with every digit replaced by 0. A column has few shapes, so each is parsed once,
into a layout that says where the fields are, and the digits of all its rows are then read together.
"""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from streamhawk.formats.stamps.codes import form_of

LONGEST = 80  # characters of a stamp

_ZEROS = str.maketrans("123456789", "0" * 9)
_MONTHS = """
    january januar jänner janvier enero gennaio januari janeiro
    february februar février febrero febbraio februari fevereiro
    march märz mrz mars marzo maart mrt março
    april avril abril aprile
    may mai mayo maggio mei maio
    june juni juin junio giugno junho
    july juli juillet julio luglio julho
    august août agosto augustus
    september septembre septiembre settembre setembro
    october oktober octobre octubre ottobre outubro
    november novembre noviembre novembro
    december dezember décembre diciembre dicembre dezembro
""".strip().splitlines()
_OFFSETS = {
    **dict.fromkeys(("z", "ut", "utc", "gmt", "wet"), 0),
    **{"west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3, "msk": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"akst": -9, "akdt": -8, "hst": -10, "sgt": 8, "hkt": 8, "awst": 8, "jst": 9, "kst": 9},
    **{"sast": 2, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}

_FRACTION = r"(?:[.,](?P<fraction>0+))?"
_HALF = r"(?:\s*(?P<half>[ap])\.? ?m\b\.?)?"
_CELL_ZONE = (
    rf"{_HALF}(?:\s*(?:utc|gmt)?\s*(?P<sign>[+-])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?(?!0)"
    r"(?:\s*(?:\[[\w/+-]+\]|\([\w ]+\)|[a-z]{3,4}$))?"
    r"|\s*(?P<place>[a-z]+/[a-z_/-]+)$"
    rf"|\s*(?P<zone>{'|'.join(_OFFSETS)}|(?-i:[A-Z]{{2,3}}T))\b)?"
)
# Where other text follows, "-3", "GET" and "postfix/smtpd" are not zones.
_LINE_ZONE = (
    rf"{_HALF}(?:(?: ?(?:utc|gmt)| (?=[+-]00:?00))?(?P<sign>[+-])(?P<zone_hour>00)(?::?(?P<zone_minute>00))?(?![\w.])"
    rf"|(?P<utc>z)\b| ?(?P<zone>(?-i:{'|'.join(name.upper() for name in _OFFSETS if len(name) > 2)}))(?![\w.-]))?"
)
_CLOCK = r"(?P<hour>00?):(?P<minute>00?)(?::(?P<second>00?)(?:(?:[.,]|(?P<colon>:))(?P<fraction>0+))?)?"
_PACKED_CLOCK = r"(?P<hour>00)[-.]?(?P<minute>00)(?:[-.]?(?P<second>00)[.,]?(?P<fraction>0+)?)?"
_YEAR, _DAY, _MONTH = "(?P<year>0000)", r"(?P<day>00?)(?:st|nd|rd|th)?", "(?P<month>00?)"
_NAME, _ANY_YEAR, _GAP = r"(?P<name>[^\W\d_]{3,10})", "(?P<year>0000|00)", r"[-/., ]"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,?\s+)?"
_DATES = (
    rf"{_YEAR}\s?[-/.:年년 ]\s?{_MONTH}\s?[-/.:月월 ]\s?{_DAY}[日일.]?",
    rf"{_YEAR}(?P<month>00)(?P<day>00)",
    rf"(?P<first>00?)(?P<mark>[-/.]) ?(?P<other>00?)(?P=mark) ?{_ANY_YEAR}",
    rf"{_DAY}{_GAP}{{0,3}}{_NAME}{_GAP}{{0,3}}{_ANY_YEAR}",
    rf"{_NAME}{_GAP}{{1,3}}{_DAY}{_GAP}{{1,3}}{_ANY_YEAR}",
    rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}",
)
_SIX_DIGITS = "(?P<first>00)(?P<mark>)(?P<other>00)(?P<year>00)"
# These pass for dates only before a time of day. The last is glog's, after the letter of the level.
_SHORT_DATES = (
    rf"{_NAME}{_GAP}{{1,3}}{_DAY}",
    rf"{_DAY}{_GAP}{{0,2}}{_NAME}\.?",
    r"(?P<first>00|0(?!\.))(?P<mark>[-/.])(?P<other>00|(?<!\.)0)\.?",
    _SIX_DIGITS,
    r"(?-i:[IWEF])(?P<month>00)(?P<day>00)",
)
# kdb+ writes a D for the T. The colon must not let the year-less "Nov 13 08:15:00" pass for 2008.
_BETWEEN = r"(?:\s+at\s+|\s+-\s+|\s+@\s+|,?\s+|[td_-]|(?<=0000):|:(?=00:00:00))"
_NUMERIC = {"year", "month", "day", "days", "week", "weekday", "first", "other", "hour", "minute", "second", "fraction"}


def _forms(zone: str) -> tuple[str, ...]:
    """Every spelling. The first ``len(_DATES)`` need no time of day."""
    return (
        *(rf"{_WEEKDAY}{date}(?:{_BETWEEN}{_CLOCK}{zone})?" for date in _DATES),
        # Digits only, or hyphens and points for colons, as in file names.
        *(rf"{date}[t_ -]?{_PACKED_CLOCK}{zone}" for date in (_DATES[1], rf"{_YEAR}-(?P<month>00)-(?P<day>00)(?!0)")),
        rf"{_SIX_DIGITS}[t_ -](?=000000){_PACKED_CLOCK}{zone}",
        *(rf"{date},?\s+(?P<hour>00?)\.(?P<minute>00)(?:\.(?P<second>00){_FRACTION})?{zone}" for date in _DATES[2:4]),
        rf"{_YEAR}[-_]{_MONTH}[-_]{_DAY}[t_ -](?P<hour>00)[h_](?P<minute>00)(?:[m_](?P<second>00){_FRACTION}s?)?{zone}",
        rf"{_DATES[0]}[t ](?P<hour>00){zone}",
        *(rf"{_WEEKDAY}{date},?\s+(?P<hour>00?)(?=\s*[ap]\.?m){zone}" for date in _DATES),
        *(rf"{_CLOCK}{zone},?\s+{date}" for date in _DATES),
        # As C's ctime and the date command write it.
        rf"{_WEEKDAY}{_NAME}\s+{_DAY}\s+{_CLOCK}{zone}\s+{_YEAR}",
        rf"{_YEAR}[-:](?P<days>000)[t :/]{_CLOCK}{zone}",
        *(rf"{_WEEKDAY}{date}(?:,?\s+|[t_-]){_CLOCK}{zone}" for date in _SHORT_DATES),
        # No date: a time of day, or the time since a start.
        r"(?P<minute>0{1,4}):(?P<second>00)[.,](?P<fraction>0+)",
        rf"(?:(?P<days>0{{1,5}}) days?,? )?{_CLOCK.replace('00?', '0{1,5}', 1)}{zone}",
    )


_CELL_FORMS, _LINE_FORMS = _forms(_CELL_ZONE), _forms(_LINE_ZONE)


@dataclass(frozen=True)
class Layout:
    """Where the numbers of one shape stand, and what its words say.

    ``first`` and ``other`` are the spans of a day and a month in either order, with ``mark`` between them.
    ``offset`` is in seconds east of UTC. ``zone`` is a name that gives no offset by itself. If the fraction
    is ``counted``, it is a whole number of parts of a second, which may lack its leading zeros. ``places`` says
    which parts, if the spelling does: 3 for milliseconds.
    """

    spans: dict[str, tuple[int, int]]
    month: int | None = None
    mark: str | None = None
    afternoon: bool | None = None
    sign: int = 0
    offset: int | None = None
    zone: str | None = None
    counted: bool = False
    places: int | None = None

    @property
    def kind(self) -> str:
        """One of "datetime", "date" and "clock"."""
        if "year" not in self.spans and self.month is None and not {"month", "first"} & self.spans.keys():
            return "clock"
        return "datetime" if "hour" in self.spans else "date"

    def digits(self, name: str) -> int:
        """Return the length of a field, or 0 if there is none."""
        start, end = self.spans.get(name, (0, 0))
        return end - start


def shape_of(text: str) -> str:
    """Return the shape of a stamp.

    >>> shape_of("5 Mar 2021 14:02")
    '0 Mar 0000 00:00'
    """
    return text.translate(_ZEROS)


def plain(text: str) -> str:
    """Replace full-width digits, typographic dashes and unusual spaces by their ASCII forms."""
    if text.isascii():
        return text
    return re.sub(
        "[\u2010-\u2015\u2212]", "-", re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", text))
    )


@lru_cache(maxsize=4096)
def layout_of(shape: str, time_format: str | None = None) -> Layout | None:
    """Parse a shape, or return None if it is neither a date nor a clock time.

    >>> layout_of("0000-00-00 00:00").spans["hour"]
    (11, 13)
    """
    if time_format is not None:
        wrapped = _compile(rf"""[\s["]*(?:{form_of(time_format)})[\s\]"]*""")
        return _to_layout(match) if len(shape) <= 2 * LONGEST and (match := wrapped.fullmatch(shape)) else None
    if len(shape) > LONGEST or not ("00" in shape or "0:0:0" in shape):
        return None
    wrapping = " \t[]\"'="  # ="..." keeps a spreadsheet from changing a cell
    start, end = len(shape) - len(shape.lstrip(wrapping)), len(shape.rstrip(wrapping))
    # A closing bracket may belong to the stamp: 12:00+01:00[Europe/Paris].
    end += "[" in shape[start:end]
    clocked = ":" in shape or shape.count("0") > 8 or "m" in shape.lower()
    for form in _CELL_FORMS if clocked else _CELL_FORMS[: len(_DATES)]:
        if (match := _compile(form).fullmatch(shape, start, end)) and (layout := _to_layout(match)):
            return layout
    return None


def stamp_at(shape: str, start: int, time_format: str | None = None) -> tuple[int, Layout] | None:
    """Return the end and the layout of the longest stamp that starts at this place in a line."""
    if time_format is None:
        forms = [_compile(rf"(?:{form})(?![.:]?0)") for form in _LINE_FORMS]
    else:
        forms = [_compile(rf"(?:{form_of(time_format)})(?![.:]?0|,000\b)")]
    matches = filter(None, (form.match(shape, start, start + 2 * LONGEST) for form in forms))
    for match in sorted(matches, key=re.Match.end, reverse=True):
        if layout := _to_layout(match):
            return match.end(), layout
    return None


@lru_cache(maxsize=256)
def _compile(form: str) -> re.Pattern[str]:
    return re.compile(form, re.IGNORECASE)


def _to_layout(match: re.Match[str]) -> Layout | None:
    found = {name: text for name, text in match.groupdict().items() if text is not None}
    month = None
    if "name" in found:
        word = found["name"].casefold()
        months = [i for i, line in enumerate(_MONTHS, 1) if any(w.startswith(word) for w in line.split())]
        if len(months) != 1:
            return None
        month = months[0]

    def in_bytes(position: int) -> int:
        return len(match.string[:position].encode(errors="replace"))

    hours = _OFFSETS.get(found.get("zone", found.get("utc", "")).lower())
    count = next((name for name in found if name.startswith("count")), None)
    fields = {name: name for name in found if name in _NUMERIC or name.startswith("zone_")}
    fields |= {"fraction": count} if count else {}
    if "day" in fields and month is None and not {"month", "year"} & fields.keys():
        fields["days"] = fields.pop("day")
    return Layout(
        spans={field: (in_bytes(match.start(name)), in_bytes(match.end(name))) for field, name in fields.items()},
        month=month,
        mark=found.get("mark"),
        afternoon=found["half"].lower() == "p" if "half" in found else None,
        sign={"+": 1, "-": -1}.get(found.get("sign", ""), 0),
        offset=0 if "sign" in found else None if hours is None else int(hours * 3600),
        zone=found.get("place") or (found.get("zone") if hours is None else None),
        counted="colon" in found or bool(count),
        places=int(count[-1]) if count else None,
    )
