"""Sort a file's events by groups of keys, on disk, so that each group can be learned by itself and then let go."""

import pickle
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from streamhawk.formats.chunk import Chunk, Labels, concatenate
from streamhawk.formats.spool import no_room

# Starting and solving a key costs about as much as this many events.
KEY_COST = 30_000
# A group is closed at this cost, which is about half a second.
_GROUP_COST = 500_000
# Pieces are joined up to this many events, since each call to a stream has a fixed cost.
_CHUNK = 2**16


@dataclass
class Shelf:
    """The events of some keys: chunks in time order, at ``offsets`` in a file that this program has just written."""

    keys: tuple[str, ...]
    path: Path
    offsets: list[int] = field(default_factory=list)

    def chunks(self) -> Iterator[Chunk]:
        with self.path.open("rb") as file:
            pieces: list[Chunk] = []
            for offset in self.offsets:
                file.seek(offset)
                codes, piece = pickle.load(file)
                pieces.append(replace(piece, keys=Labels(codes, self.keys)))
                if sum(map(len, pieces)) >= _CHUNK or offset == self.offsets[-1]:
                    yield concatenate(pieces)
                    pieces = []


def groups_of(counts: Mapping[str, int]) -> list[tuple[str, ...]]:
    """Group keys by their events. The largest come first, so that no long one is left for the end."""
    groups, cost = list[list[str]](), _GROUP_COST
    for key in sorted(counts, key=counts.__getitem__, reverse=True):
        if cost >= _GROUP_COST:
            groups.append([])
            cost = 0
        groups[-1].append(key)
        cost += KEY_COST + counts[key]
    return list(map(tuple, groups))


def shelve(chunks: Iterable[Chunk], groups: list[tuple[str, ...]], folder: Path) -> list[Shelf]:
    """Write all the chunks to a file in a private ``folder``, and return a shelf for each group."""
    shelves = [Shelf(keys, folder / "events") for keys in groups]
    places = {key: (shelf, code) for shelf, keys in enumerate(groups) for code, key in enumerate(keys)}
    names, narrow = None, np.min_scalar_type(len(groups))
    for chunk in chunks:
        assert chunk.keys is not None
        if chunk.keys.names is not names:
            names = chunk.keys.names
            shelf_of, code_of = np.array([places.get(name, (0, 0)) for name in names]).T
            shelf_of, code_of = shelf_of.astype(narrow), code_of.astype(np.uint8)
        # NumPy sorts codes of up to 16 bits by radix, in linear time.
        order = np.argsort(owners := shelf_of[chunk.keys.codes], kind="stable")
        codes, events = (
            code_of[chunk.keys.codes[order]],
            Chunk(chunk.times, None, chunk.channels, chunk.marks).take(order),
        )
        edges = np.append(0, np.cumsum(np.bincount(owners)))
        try:
            with (folder / "events").open("ab") as file:
                for place in np.flatnonzero(np.diff(edges)):
                    part = slice(edges[place], edges[place + 1])
                    shelves[place].offsets.append(file.tell())
                    pickle.dump((codes[part], events.take(part)), file, pickle.HIGHEST_PROTOCOL)
        except OSError as error:
            raise no_room(error) from None
    return shelves
