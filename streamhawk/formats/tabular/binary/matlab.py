"""MATLAB's .mat files up to version 7.2, which SciPy reads. Version 7.3 is HDF5."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io.matlab import MatlabOpaque, loadmat, whosmat

from streamhawk.formats.inputs import PIECE, Input, check_expansion
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.table import Table
from streamhawk.formats.tabular.binary.libraries import read_apart
from streamhawk.formats.tabular.binary.trees import MATLAB_OBJECT, add_array, choose_table


def open_matlab(source: Input, options: ReadOptions) -> Table:
    """The fields of a struct are named ``outer.inner``. A cell array of vectors is a list of sequences."""
    path = source.as_file()
    # Packed cells and structs are the slowest to read, at some seconds for each MB.
    tree = read_apart("MATLAB", 30 + 60 * path.stat().st_size / PIECE, _read_tree, path)
    return choose_table(source, "MATLAB", tree, options)


def _read_tree(path: Path) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        # SciPy cannot list objects, such as tables and datetimes.
        try:
            sizes = [math.prod(shape) for _, shape, kind in whosmat(file) if kind != "sparse"]
        except TypeError:
            sizes = []
        check_expansion(sum(sizes), path.stat().st_size)
        for name, value in loadmat(file, simplify_cells=True).items():
            if not name.startswith("__"):
                _add(tree, name, value)
    return tree


def _add(tree: dict[str, Any], path: str, value: Any) -> None:
    if isinstance(value, dict):
        for name, item in value.items():
            _add(tree, f"{path}.{name}", item)
    elif isinstance(value, list) or (type(value) is np.ndarray and value.dtype == object):
        items = value if isinstance(value, list) else list(value.ravel(order="F"))
        if items and all(isinstance(item, dict) for item in items):
            for name in items[0]:
                _add(tree, f"{path}.{name}", [item.get(name) for item in items])
        elif all(isinstance(item, str) for item in items) or all(isinstance(item, int | float) for item in items):
            tree[path] = np.array(items)
        elif all(isinstance(item, int | float) or _is_vector(item) for item in items):
            tree[path] = [np.ravel(item) for item in items]
        else:
            for number, item in enumerate(items):
                _add(tree, f"{path}.{number}", item)
    elif isinstance(value, MatlabOpaque):
        # Older versions of SciPy lose the variable's name, which is then the object's first field.
        name = value.ravel()[0][0] if path == "None" else path
        tree[name.decode(errors="replace") if isinstance(name, bytes) else str(name)] = MATLAB_OBJECT
    elif type(value) is np.ndarray:
        add_array(tree, path, value)


def _is_vector(item: Any) -> bool:
    return type(item) is np.ndarray and (item.ndim < 2 or not item.size) and item.dtype.kind in "iuf"
