"""Fit whole recordings, by streaming them through an identifier."""

from collections.abc import Iterable
from typing import Any, NamedTuple, overload

import numpy as np

from streamhawk.api.channels import labels_in, sorted_labels
from streamhawk.api.identifier import HawkesIdentifier
from streamhawk.api.marks import as_marks
from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.core.options import is_list, shows_options
from streamhawk.core.time.timeline import as_array, split
from streamhawk.errors import InputError, LateEventError
from streamhawk.formats.chunk import Labels

# Chunks of this size stay in the processor's cache while they are checked and converted.
_CHUNK = 2**17


class _Recording(NamedTuple):
    times: np.ndarray
    labels: Labels | None
    marks: Any
    start: Any
    end: Any


@overload
def fit(
    times: Any = None, marks: Any = None, *, recordings: Any = None, channels: None = None, **options: Any
) -> HawkesModel: ...
@overload
def fit(
    times: Any = None, marks: Any = None, *, recordings: Any = None, channels: Iterable[Any], **options: Any
) -> NetworkModel: ...
@shows_options
def fit(
    times: Any = None,
    marks: Any = None,
    *,
    recordings: Any = None,
    end: Any = None,
    channels: Any = None,
    **options: Any,
) -> Any:
    """Return the model of events given in any order.

    Parameters
    ----------
    times
        The time of each event.
    marks
        A number for each event in any unit, such as a magnitude, on which its effect may depend. NaN is a missing one.
    recordings
        In place of ``times``: several independent recordings of one process, such as trials. ``channels`` and ``marks``
        then have a sequence for each. ``start`` and ``end`` are the same for all, or lists with one for each.
    end
        When observation stopped, by default at the last event.
    channels
        One label for each event. The result is then a ``NetworkModel`` whose channels are the sorted labels.

    The other options are those of ``HawkesIdentifier``.

    Examples
    --------
    >>> import streamhawk as sh
    >>> process = sh.HawkesModel.exponential(2.0, [0.5], [10.0])
    >>> model = sh.fit(process.simulate(5000, seed=1))
    >>> round(model.baseline), round(model.branching_ratio, 1)
    (2, 0.5)
    >>> trials = [process.simulate(50, seed) for seed in range(100)]
    >>> round(sh.fit(recordings=trials, start=0, end=50).branching_ratio, 1)
    0.5
    """
    if (times is None) == (recordings is None):
        raise InputError("give either times, or recordings=[...] for several independent ones")
    start, options["solve_every"] = options.pop("start", None), options.get("solve_every")
    if recordings is None:
        parts = [_Recording(as_array(times), channels, marks, start, end)]
    else:
        arrays = [as_array(own, f"recordings[{index}]") for index, own in enumerate(_listed(recordings))]
        others = (
            _for_each(value, name, len(arrays))
            for name, value in (("channels", channels), ("marks", marks), ("start", start), ("end", end))
        )
        parts = [_Recording(*values) for values in zip(arrays, *others, strict=True)]
    if channels is not None and any(len(part.times) for part in parts):
        options["channels"], parts = _labelled(parts)
    else:
        parts = [part._replace(labels=None) for part in parts]
    if recordings is None:
        return _learn(parts[0], options).solve()
    total = HawkesIdentifier(**options)
    for index, part in enumerate(parts):
        try:
            total.merge(_learn(part, options | {"solve_every": None}))
        except InputError as error:
            raise type(error)(f"recordings[{index}]: {error}") from None
    return total.solve()


def _listed(recordings: Any) -> list[Any]:
    if isinstance(recordings, str | bytes | dict) or not isinstance(recordings, Iterable):
        raise InputError(f"recordings must be a list with the times of each recording, not {recordings!r:.60}")
    return list(recordings)


def _for_each(value: Any, name: str, count: int) -> list[Any]:
    """Return one value for each recording."""
    if not (is_list(value) or getattr(value, "ndim", 0) > 1):
        return [value] * count
    if len(values := list(value)) != count:
        raise InputError(f"there are {count:,} recordings, so {name} needs as many entries, not {len(values):,}")
    return values


def _labelled(parts: list[_Recording]) -> tuple[list[Any], list[_Recording]]:
    """Return the labels that occur in any recording, and the recordings with theirs ready to encode."""
    names, labelled = list[Any](), []
    for part in parts:
        used, labels = labels_in(part.labels)
        if len(labels.codes) != len(part.times):
            raise InputError(f"there are {len(part.times):,} times but {len(labels.codes):,} channel labels")
        names += used
        labelled.append(part._replace(labels=labels))
    return sorted_labels(names), labelled


def _learn(recording: _Recording, options: dict[str, Any]) -> HawkesIdentifier:
    (array, labels, marks, start, end), identifier = recording, HawkesIdentifier(start=recording.start, **options)
    marks = as_marks(marks, len(array))
    if not (array[1:] >= array[:-1]).all():
        if (missing := array != array).any():
            split(array[missing.argmax()], f"times[{missing.argmax()}]")
        order = np.argsort(array, kind="stable")
        array, labels = array[order], labels and Labels(labels.codes[order], labels.names)
        marks = marks if marks is None else marks[order]
    for time in array[[0, -1]] if len(array) else ():
        split(time, "each of the times")
    try:
        for begin in range(0, len(array), _CHUNK):
            part = slice(begin, begin + _CHUNK)
            own = labels and Labels(labels.codes[part], labels.names)
            identifier.update_many(array[part], own, None if marks is None else marks[part])
    except LateEventError:
        raise LateEventError(f"the first event ({array[0]}) is before start ({start})") from None
    if end is not None:
        identifier._not_before_now(end, "end", "the last event")
        identifier.advance(end)
    return identifier
