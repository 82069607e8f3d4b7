"""The grammar of dates and clock times.

It works on *shapes*: a stamp with every digit replaced by 0. A column has few shapes, so each is parsed once,
into a layout that says where the fields are, and the digits of all its rows are then read together.
"""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

LONGEST = 80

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
_ZONE = (
    r"(?:\s*(?P<half>[ap])\.? ?m\b\.?)?"
    r"(?:\s*(?:utc|gmt)?\s*(?P<sign>[+-])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?(?!0)"
    r"(?:\s*(?:\[[\w/+-]+\]|\([\w ]+\)|[a-z]{3,4}$))?"
    r"|\s*(?P<place>[a-z]+/[a-z_/-]+)$"
    rf"|\s*(?P<zone>{'|'.join(_OFFSETS)}|(?-i:[A-Z]{{2,3}}T))\b)?"
)
_CLOCK = r"(?P<hour>00?):(?P<minute>00?)(?::(?P<second>00?)(?:[.,:](?P<fraction>0+))?)?"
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
# kdb+ writes a D for the T. The colon must not let the year-less "Nov 13 08:15:00" pass for 2008.
_BETWEEN = r"(?:\s+at\s+|\s+-\s+|\s+@\s+|,?\s+|[td_-]|(?<=0000):|:(?=00:00:00))"
_FORMS = (
    *(rf"{_WEEKDAY}{date}(?:{_BETWEEN}{_CLOCK}{_ZONE})?" for date in _DATES),
    # Digits only, or hyphens and points for colons, as in file names.
    *(
        rf"{date}[t_ -]?(?P<hour>00)[-.]?(?P<minute>00)(?:[-.]?(?P<second>00)[.,]?(?P<fraction>0+)?)?{_ZONE}"
        for date in (_DATES[1], rf"{_YEAR}-(?P<month>00)-(?P<day>00)(?!0)")
    ),
    *(rf"{date},?\s+(?P<hour>00?)\.(?P<minute>00)(?:\.(?P<second>00){_FRACTION})?{_ZONE}" for date in _DATES[2:4]),
    rf"{_YEAR}[-_]{_MONTH}[-_]{_DAY}[t_ -](?P<hour>00)[h_](?P<minute>00)(?:[m_](?P<second>00){_FRACTION}s?)?{_ZONE}",
    rf"{_DATES[0]}[t ](?P<hour>00){_ZONE}",
    *(rf"{_WEEKDAY}{date},?\s+(?P<hour>00?)(?=\s*[ap]\.?m){_ZONE}" for date in _DATES),
    *(rf"{_CLOCK}{_ZONE},?\s+{date}" for date in _DATES),
    # As C's ctime and the date command write it.
    rf"{_WEEKDAY}{_NAME}\s+{_DAY}\s+{_CLOCK}{_ZONE}\s+{_YEAR}",
    # No date: a time of day, or the time since a start.
    r"(?P<minute>0{1,4}):(?P<second>00)[.,](?P<fraction>0+)",
    rf"(?:(?P<days>0{{1,5}}) days?,? )?{_CLOCK.replace('00?', '0{1,5}', 1)}{_ZONE}",
)
_NUMERIC = {"year", "month", "day", "days", "first", "other", "hour", "minute", "second", "fraction"}


@dataclass(frozen=True)
class Layout:
    """Where the numbers of one shape stand, and what its words say.

    ``first`` and ``other`` are the spans of a day and a month in either order, with ``mark`` between them.
    ``offset`` is in seconds east of UTC. ``zone`` is a name that gives no offset by itself.
    """

    spans: dict[str, tuple[int, int]]
    month: int | None = None
    mark: str | None = None
    afternoon: bool | None = None
    sign: int = 0
    offset: int | None = None
    zone: str | None = None

    @property
    def kind(self) -> str:
        """One of "datetime", "date" and "clock"."""
        if "year" not in self.spans:
            return "clock"
        return "datetime" if "hour" in self.spans else "date"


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
def layout_of(shape: str) -> Layout | None:
    """Parse a shape, or return None if it is neither a date nor a clock time.

    >>> layout_of("0000-00-00 00:00").spans["hour"]
    (11, 13)
    """
    if len(shape) > LONGEST or "00" not in shape:
        return None
    wrapping = " \t[]\"'="  # ="..." keeps a spreadsheet from changing a cell
    start, end = len(shape) - len(shape.lstrip(wrapping)), len(shape.rstrip(wrapping))
    # A closing bracket may belong to the stamp: 12:00+01:00[Europe/Paris].
    end += "[" in shape[start:end]
    clocked = ":" in shape or shape.count("0") > 8 or "m" in shape.lower()
    for form in _FORMS if clocked else _FORMS[: len(_DATES)]:
        if (match := _compile(form).fullmatch(shape, start, end)) and (layout := _to_layout(match)):
            return layout
    return None


@lru_cache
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

    hours = _OFFSETS.get(found.get("zone", "").lower())
    return Layout(
        spans={
            name: (in_bytes(match.start(name)), in_bytes(match.end(name)))
            for name in found
            if name in _NUMERIC or name.startswith("zone_")
        },
        month=month,
        mark=found.get("mark"),
        afternoon=found["half"].lower() == "p" if "half" in found else None,
        sign={"+": 1, "-": -1}.get(found.get("sign", ""), 0),
        offset=0 if "sign" in found else None if hours is None else int(hours * 3600),
        zone=found.get("place") or (found.get("zone") if hours is None else None),
    )
