"""Live identification of Hawkes processes.

Public names load on first use, so that the command line starts without the numerical stack.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from streamhawk.errors import (
    CheckpointError,
    InputError,
    LateEventError,
    MissingExtraError,
    NotEnoughEventsError,
    SolverError,
    StreamhawkError,
)

if TYPE_CHECKING:
    from streamhawk.api.batch import fit
    from streamhawk.api.identifier import HawkesIdentifier
    from streamhawk.api.models import HawkesModel, NetworkModel
    from streamhawk.api.monitor import Monitor
    from streamhawk.formats.read import read_events

__version__ = "0.2.0"

__all__ = [
    "CheckpointError",
    "HawkesIdentifier",
    "HawkesModel",
    "InputError",
    "LateEventError",
    "MissingExtraError",
    "Monitor",
    "NetworkModel",
    "NotEnoughEventsError",
    "SolverError",
    "StreamhawkError",
    "fit",
    "read_events",
]

_HOMES = {
    "HawkesIdentifier": "api.identifier",
    "HawkesModel": "api.models",
    "Monitor": "api.monitor",
    "NetworkModel": "api.models",
    "fit": "api.batch",
    "read_events": "formats.read",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamhawk' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"streamhawk.{_HOMES[name]}"), name)
    return value


def _old_class(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(import_module("streamhawk.checkpoint.forecast_v1"), name)


# A forecast that release 0.1 pickled looks for its parts in these modules.
for _name in ("streamhawk.core.ladder", "streamhawk.core.parameters", "streamhawk.core.predictor"):
    sys.modules[_name] = ModuleType(_name)
    vars(sys.modules[_name])["__getattr__"] = _old_class


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
