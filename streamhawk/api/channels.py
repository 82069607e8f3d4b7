"""Channel labels to the engine's codes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamhawk.core.arrays import Codes
from streamhawk.core.options import MAX_CHANNELS
from streamhawk.errors import InputError
from streamhawk.formats.chunk import Labels


def _distinct(channels: Any) -> tuple[list[Any], np.ndarray]:
    """Return the labels that may occur, and the place of each event's label among them."""
    if isinstance(channels, Labels):
        return list(channels.names), channels.codes
    if isinstance(channels, Iterator):
        channels = list(channels)
    array = np.asarray(channels, None if hasattr(channels, "dtype") else object)
    if array.ndim != 1:
        raise InputError(f"channels must be a flat sequence with one label per event, not {channels!r:.60}")
    if array.dtype.kind in "iu" and len(array) and array.min() >= 0 and array.max() < 2**12:
        return list(range(int(array.max()) + 1)), array
    if array.dtype.kind != "O":
        names, places = np.unique(array, return_inverse=True)
        return names.tolist(), places
    index: dict[Any, int] = {}
    try:
        places = np.fromiter((index.setdefault(label, len(index)) for label in array), np.intp, len(array))
    except TypeError as error:
        raise InputError(f"a channel label must be a string or a number: {error}") from None
    return list(index), places


def labels_in(channels: Any) -> tuple[list[Any], Labels]:
    """Return the labels that occur, and the same channels in a form that is quick to encode."""
    names, places = _distinct(channels)
    used = [names[place] for place in np.flatnonzero(np.bincount(places.astype(np.intp), minlength=1))]
    return used, Labels(places, tuple(names))


def sorted_labels(labels: list[Any]) -> list[Any]:
    """Return the distinct labels in order, numbers first."""
    if len(distinct := dict.fromkeys(labels)) > MAX_CHANNELS:
        raise InputError(f"channels has {len(distinct):,} different labels, and a network takes at most {MAX_CHANNELS}")
    return sorted(distinct, key=lambda label: (isinstance(label, str), label if np.isscalar(label) else 0))


def refusal(label: Any, known: tuple[Any, ...] | None) -> InputError:
    """Say why an event cannot have this label."""
    if known is None:
        return InputError("this is a single stream, so events take no channel: create it with channels=[...]")
    if label is None:
        return InputError(f"this is a network, so every event needs one of the channels {list(known)!r:.200}")
    return InputError(f"unknown channel {label!r:.60}: the channels are {list(known)!r:.200}")


def encode(channels: Any, known: tuple[Any, ...] | None, count: int) -> Codes:
    """Return a new array with the index in ``known`` of each of ``count`` labels."""
    if channels is None and (known is None or not count):
        return np.zeros(count, np.int8)
    if channels is None or known is None:
        raise refusal(None, known)
    names, places = _distinct(channels)
    if len(places) != count:
        raise InputError(f"there are {count:,} times but {len(places):,} channel labels")
    index = {label: code for code, label in enumerate(known)}
    codes = np.array([index.get(name, -1) for name in names], np.int8)[places]
    if count and codes.min() < 0:
        raise refusal(names[places[codes.argmin()]], known)
    return codes
