"""The one type that files, sockets and brokers all yield."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, slots=True)
class Labels:
    """One label per event, as an index into the distinct names of this chunk."""

    codes: NDArray[np.integer[Any]]
    names: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Chunk:
    """Events in the order of their source.

    ``times`` is float64 or int64 (models come in the same unit), or ``datetime64`` or ``timedelta64``
    (models come in seconds, and integer stamps stay exact). ``keys`` splits the events into independent
    streams, and ``channels`` names the channels of one network.
    """

    times: NDArray[Any]
    keys: Labels | None = None
    channels: Labels | None = None
