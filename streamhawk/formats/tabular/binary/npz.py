"""NumPy's .npz archives of several arrays."""

import shutil
import zipfile
from typing import Any

from streamhawk.formats.inputs import Input, check_expansion
from streamhawk.formats.options import ReadOptions
from streamhawk.formats.table import Table
from streamhawk.formats.tabular.binary.arrays import PickledError, load_array
from streamhawk.formats.tabular.binary.libraries import reading
from streamhawk.formats.tabular.binary.trees import add_array, choose_table


def open_npz(source: Input, options: ReadOptions) -> Table:
    """Unpack each array to a temporary file, so that none has to fit in memory. Python objects are not loaded."""
    tree: dict[str, Any] = {}
    folder = source.scratch_folder()
    with reading("NumPy"), zipfile.ZipFile(source.as_file()) as archive:
        members = archive.infolist()
        check_expansion(sum(member.file_size for member in members), source.as_file().stat().st_size)
        for number, member in enumerate(members):
            with archive.open(member) as packed, (folder / str(number)).open("wb") as plain:
                shutil.copyfileobj(packed, plain)
            name = member.filename.removesuffix(".npy")
            try:
                add_array(tree, name, load_array(folder / str(number)))
            except PickledError:
                tree[name] = "holds Python objects, which can run code: save numbers or datetime64"
    return choose_table(source, "NumPy archive", tree, options)
