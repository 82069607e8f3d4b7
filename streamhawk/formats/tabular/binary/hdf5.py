"""HDF5 files, which h5py reads: plain ones, NWB, MATLAB 7.3, and the recordings of event cameras."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamhawk.errors import InputError
from streamhawk.formats.inputs import Input, check_expansion
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.table import Table
from streamhawk.formats.tabular.binary.arrays import SequenceArrays
from streamhawk.formats.tabular.binary.libraries import need, reading
from streamhawk.formats.tabular.binary.trees import MATLAB_OBJECT, choose_table

_ECF = 0x8ECF  # the number of Prophesee's codec
_SPIKES = "units.spike_times"


def open_hdf5(source: Input, options: ReadOptions) -> Table:
    """A dataset ``/a/b`` is named ``a.b``, and the field ``t`` of its records ``a.b.t``."""
    h5py = need("h5py", "Reading HDF5, NWB or MATLAB 7.3", "hdf5")
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401 - it registers Blosc and other codecs

    tree: dict[str, Any] = {}

    def add(name: str, item: Any) -> None:
        # A dataset may keep its values in other files, which the user did not ask to be read.
        if isinstance(item, h5py.Dataset) and item.shape and not (name[0] == "#" or item.external or item.is_virtual):
            _add(tree, name.replace("/", "."), item, h5py)

    with reading("HDF5"):
        file = source.hold(h5py.File(source.as_file(), "r"))
        file.visititems(add)
        is_nwb = "nwb_version" in file.attrs
        if _SPIKES in tree and f"{_SPIKES}_index" in tree and options.time in (None, _SPIKES, "spike_times"):
            return _spike_trains(source, tree)
        if is_nwb and options.time is None:
            raise InputError("it is an NWB file with no table of units: name a dataset of event times with --time")
        table = choose_table(source, "NWB" if is_nwb else "HDF5", tree, options)
        table.unit = "s" if is_nwb else None
        geometry = file.attrs.get("geometry", "")
        if size := re.fullmatch(r"(\d+)x(\d+)", geometry.decode() if isinstance(geometry, bytes) else str(geometry)):
            table.sensor = int(size[1]), int(size[2])
    return table


def _add(tree: dict[str, Any], path: str, dataset: Any, h5py: Any) -> None:
    if "MATLAB_object_decode" in dataset.attrs:
        tree[path] = MATLAB_OBJECT
    elif dataset.attrs.get("MATLAB_class") == b"char":
        return
    elif h5py.check_ref_dtype(dataset.dtype):
        # A cell array of MATLAB.
        if dataset.parent.name != "/" or "MATLAB_class" in dataset.attrs:
            cells = [dataset.file[reference] for reference in _Data(dataset)[:].ravel() if reference]
            if cells and all(_is_vector(cell, h5py) for cell in cells):
                tree[path] = [np.empty(0) if "MATLAB_empty" in c.attrs else _Data(c)[:].ravel() for c in cells]
    elif (kind := h5py.check_vlen_dtype(dataset.dtype)) is not None and kind not in (str, bytes):
        tree[path] = list(_Data(dataset)[:].ravel())
    elif dataset.dtype.names:
        tree |= {f"{path}.{field}": _Data(dataset, field) for field in dataset.dtype.names}
    else:
        tree[path] = _Data(dataset)


def _is_vector(item: Any, h5py: Any) -> bool:
    is_numeric = isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf" and not (item.external or item.is_virtual)
    return is_numeric and sum(side > 1 for side in item.shape) <= 1 and item.attrs.get("MATLAB_class") != b"char"


def _spike_trains(source: Input, tree: dict[str, Any]) -> Table:
    """NWB stores all units' spikes end to end, in seconds, with the index at which each unit's end."""
    times, ends = tree[_SPIKES], tree[f"{_SPIKES}_index"][:].astype(np.int64)
    labels = tree["units.id"][:] if "units.id" in tree else range(len(ends))
    if not len(ends) or len(labels) != len(ends) or (np.diff(ends, prepend=0) < 0).any() or ends[-1] != len(times):
        raise InputError("its table of units is damaged: the index does not match the spike times")
    table = SequenceArrays(source, "NWB", _SPIKES, times, ends, [str(label) for label in labels])
    table.unit, table.took_time = "s", True
    return table


class _Data:
    """A dataset, or one field of it, read when it is sliced. It is flat if it has one row or one column."""

    def __init__(self, dataset: Any, field: str | None = None) -> None:
        self._dataset, self._field = dataset, field
        self.dtype = dataset.dtype[field] if field else dataset.dtype
        self._is_flat = sum(side > 1 for side in dataset.shape) <= 1
        self.shape = (math.prod(dataset.shape),) if self._is_flat else dataset.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        dataset = self._dataset
        with reading("HDF5"):
            check_expansion(dataset.nbytes, dataset.file.id.get_filesize())
            where = (
                tuple(rows if side == len(self) else slice(None) for side in dataset.shape) if self._is_flat else rows
            )
            try:
                values = (dataset.fields(self._field) if self._field else dataset)[where]
            except OSError:
                self._check_codecs()
                raise
        return values.reshape(-1) if self._is_flat else values

    def _check_codecs(self) -> None:
        from h5py import h5z

        settings = self._dataset.id.get_create_plist()
        for codec, *_ in map(settings.get_filter, range(settings.get_nfilters())):
            if codec == _ECF and not h5z.filter_avail(codec):
                raise InputError(
                    "its events are packed with Prophesee's ECF codec: install that plugin of HDF5 and set "
                    "HDF5_PLUGIN_PATH to its folder, or give the .raw or .dat recording"
                )
            if not h5z.filter_avail(codec):
                raise InputError(
                    f"it is packed with the HDF5 filter {codec}, which is missing: the 'hdf5' extra has most"
                )
