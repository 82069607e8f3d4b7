"""Copy between records whose fields mostly have the same names."""

import dataclasses
from typing import Any, TypeVar

_Record = TypeVar("_Record")


def copied(kind: type[_Record], source: Any, **given: Any) -> _Record:
    """Build a ``kind`` from the ``given`` fields, and take each other field from the ``source``'s of the same name."""
    any_kind: Any = kind
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(any_kind)]
    else:
        names = getattr(kind, "__struct_fields__", None) or any_kind._fields
    return kind(**{name: getattr(source, name) for name in names if name not in given}, **given)
