"""Hawkes processes as estimators for river (the ``river`` extra)."""

from importlib.util import find_spec

from streamhawk.errors import MissingExtraError

if find_spec("river") is None:
    raise MissingExtraError._needed_for("streamhawk.river", "river")

from streamhawk.river._anomaly import HawkesAnomaly
from streamhawk.river._drift import HawkesDrift
from streamhawk.river._features import HawkesFeatures

__all__ = ["HawkesAnomaly", "HawkesDrift", "HawkesFeatures"]
