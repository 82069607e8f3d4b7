"""Users' marks as floats."""

import math
import numbers
from decimal import Decimal
from typing import Any

import numpy as np

from streamhawk.core.arrays import Floats
from streamhawk.core.options import MAX_MAGNITUDE, as_float, is_list
from streamhawk.errors import InputError


def as_mark(mark: Any, name: str = "the mark") -> float:
    """Return one mark. It is NaN if it is missing: None, or not finite."""
    if mark is None or type(mark).__name__ == "NAType":
        return math.nan
    if not isinstance(mark, float | int | numbers.Real | Decimal | np.bool_):
        raise InputError(f"{name} must be a number, or None if it is missing, not {mark!r:.60}")
    value = as_float(mark)
    return min(max(value, -MAX_MAGNITUDE), MAX_MAGNITUDE) if math.isfinite(value) else math.nan


def as_marks(marks: Any, count: int | None = None) -> Floats | None:
    """Return a new flat array of marks, of which there must be ``count``."""
    if marks is None:
        return None
    if not is_list(marks) or isinstance(marks, dict | set):
        raise InputError(f"marks must be a flat list with one number for each event, not {marks!r:.60}")
    if getattr(getattr(marks, "dtype", None), "kind", "O") in "fiub" and not hasattr(marks.dtype, "na_value"):
        values = np.ma.filled(marks.astype(np.float64), np.nan) if np.ma.isMA(marks) else np.asarray(marks, np.float64)
        values = np.where(np.isfinite(values), np.clip(values, -MAX_MAGNITUDE, MAX_MAGNITUDE), np.nan)
    else:
        listed = marks.to_pylist() if hasattr(marks, "to_pylist") else marks
        values = np.array([as_mark(mark, "each mark") for mark in listed], np.float64)
    if count is not None and len(values) != count:
        raise InputError(f"there are {count:,} times but {len(values):,} marks")
    return values
