"""Files of known processes, and labels that try to be more than text."""

import csv

import numpy as np

from tests import truth

HOSTILE = [
    "<script>window.broken=1</script>",
    '</script><img src=x onerror="window.broken=1">',
    "<!--",
    "$x^2$",
    r"$\undefined{$",
    "[bold]a[/oops]",
    "a&key=b#c+d %41",
    "__proto__",
]
QUICK = ["--beta", "4", "--order", "2", "--loss", "least-squares"]
# Rows are targets, as in ``NetworkModel.adjacency``. No link has a twin across the diagonal.
LINKS = [[truth.exponential(0.3, 4), None, None], [truth.exponential(1.2, 4), None, None], [None, None, None]]
FAULTY_TILE, DEAD_TILE, EMPTY_TILE = (2, 0), (0, 1), (1, 1)


def stream(duration=1500, seed=0, branching=0.5, baseline=1.0):
    return truth.simulate_network([baseline], [[truth.exponential(branching, 4)]], duration, seed)[0]


def network(names=("a", "b", "c"), duration=4000):
    times, codes = truth.simulate_network([1.0, 0.3, 0.5], LINKS, duration, 0)
    return times, np.array(names)[codes]


def keyed(names, duration=200):
    """One stream for each name, each busier than the one before."""
    parts = [stream(duration, seed, baseline=1 + seed / 2) for seed in range(len(names))]
    times = np.concatenate(parts)
    order = np.argsort(times)
    return times[order], np.repeat(names, list(map(len, parts)))[order]


def write_table(path, times, labels=None):
    with path.open("w", newline="", encoding="utf-8") as file:
        columns = {"t": times.tolist()} | ({} if labels is None else {"name": labels.tolist()})
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return path


def write_camera(path):
    """Two seconds of a 30x20 sensor in 3x2 tiles: one is busy and clustered, one dies half way, one never fires."""
    parts = []
    for seed, tile in enumerate(np.ndindex(3, 2)):
        if tile != EMPTY_TILE:
            times = stream(1000 if tile == DEAD_TILE else 2000, seed, 0.8 if tile == FAULTY_TILE else 0.2)
            part = np.zeros(len(times), [("t", "i8"), ("x", "u2"), ("y", "u2"), ("p", "?")])
            part["t"], part["x"], part["y"] = times * 1000, 10 * tile[0] + 5, 10 * tile[1] + 5
            parts.append(part)
    np.save(path, np.sort(np.concatenate(parts), order="t"))
    return [path, "--tiles", "3x2", "--sensor", "30x20", "--beta", "4000", *QUICK[2:]]
