"""Names for the arrays that pass between modules."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Codes = NDArray[np.int8]

# Stands in for zero under a fraction bar or a logarithm. Its reciprocal is still a float.
TINY = 1e-300


def frozen(values: Any) -> Floats:
    """Return a read-only float copy."""
    array = np.array(values, dtype=np.float64)
    array.flags.writeable = False
    return array


def require(array: Any, shape: tuple[int, ...], dtype: type = np.float64) -> None:
    """Check a restored array, since the compiled loops trust their arguments."""
    if array.shape != shape or array.dtype != dtype:
        raise ValueError(f"expected {np.dtype(dtype)} of shape {shape}, got {array.dtype} of shape {array.shape}")
