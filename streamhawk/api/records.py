"""The JSON records that the command line and the services write."""

from typing import Any

import numpy as np

from streamhawk.api.models import HawkesModel, NetworkModel
from streamhawk.api.monitor import Alarm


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
    """The time is a number: as the stream's own, or else in seconds, for dates since 1970."""
    time = alarm.time
    if isinstance(time, np.datetime64):
        time = time - np.datetime64(0, "s")
    if isinstance(time, np.timedelta64):
        time = float(time / np.timedelta64(1, "s"))
    record = {"type": "alarm", "key": key, "time": time, "kind": alarm.kind, "message": alarm.message}
    return record if alarm.channel is None else record | {"channel": alarm.channel}
