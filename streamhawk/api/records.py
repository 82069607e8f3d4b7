"""The JSON records that the command line and the services write."""

from typing import Any

import numpy as np

from streamhawk.api.alarm import Alarm
from streamhawk.api.models import HawkesModel, NetworkModel


def model_record(
    model: HawkesModel | NetworkModel, key: str | None = None, certificates: bool = False
) -> dict[str, Any]:
    """The model without its covariances, and with 95 % intervals if it was fitted."""
    record = {"type": "model", "key": key} | model._values(whole=False)
    if certificates:
        record["components"] = model.to_dict()["components"]
    if model._parameters.baseline_variances is not None:
        record["baseline_interval"] = np.array(model.baseline_interval()).tolist()
        record["branching_interval"] = list(model.branching_interval())
        if isinstance(model, NetworkModel):
            record["adjacency_interval"] = np.array(model.adjacency_interval()).tolist()
    return record | {"timescale": model.timescale} | ({"period": model.period} if model.period else {})


def alarm_record(alarm: Alarm, key: str | None = None) -> dict[str, Any]:
    record = {"type": "alarm", "key": key, "time": as_number(alarm.time), "kind": alarm.kind, "message": alarm.message}
    record |= {"start": as_number(alarm.start), "observed": alarm.observed, "expected": alarm.expected}
    return record if alarm.channel is None else record | {"channel": alarm.channel}


def as_number(time: Any) -> Any:
    """A time as the stream's own number, or else in seconds, for dates since 1970."""
    if isinstance(time, np.datetime64):
        time = time - np.datetime64(0, "s")
    return float(time / np.timedelta64(1, "s")) if isinstance(time, np.timedelta64) else time
