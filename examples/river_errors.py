"""Hawkes features improve a river classifier, under progressive validation.

python examples/river_errors.py

Three simulated services log errors. Some errors are spontaneous, and the others are knock-on effects of earlier ones,
which follow after a retry delay that differs from service to service. The task is to tell which is which as each error
arrives. The same classifier runs on the usual hand-made timing features, and on those with `HawkesFeatures` added.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from river import base, evaluate, linear_model, metrics, preprocessing

from streamhawk.river import HawkesFeatures

RETRY_DELAYS = {"search": 0.2, "checkout": 1.5, "mail": 8.0}
ERRORS_PER_SERVICE = 8000


def errors() -> Iterator[tuple[dict[str, Any], bool]]:
    """Each error has 0.6 knock-on errors on average, about one retry delay later."""
    random, rows = np.random.default_rng(0), []
    for service, delay in RETRY_DELAYS.items():
        duration = ERRORS_PER_SERVICE * delay
        times, knock_on = random.uniform(0, duration, round(0.4 * ERRORS_PER_SERVICE)), False
        while len(times):
            rows += [({"t": t, "service": service}, knock_on) for t in times[times < duration].tolist()]
            parents = np.repeat(times, random.poisson(0.6, len(times)))
            times, knock_on = parents + random.gamma(8, delay / 8, len(parents)), True
    yield from sorted(rows, key=lambda row: row[0]["t"])


class Gaps(base.Transformer):
    """The logarithm of the time since each of a service's last three errors, with weights of its own for each."""

    def __init__(self) -> None:
        self.recent: dict[str, deque[float]] = {service: deque(maxlen=4) for service in RETRY_DELAYS}

    def learn_one(self, x: dict[str, Any]) -> None:
        self.recent[x["service"]].appendleft(x["t"])

    def transform_one(self, x: dict[str, Any]) -> dict[str, float]:
        service = x["service"]
        gaps = [x["t"] - t for t in self.recent[service] if t < x["t"]][:3]
        return {f"{service}_gap_{k}": float(np.log(gap)) for k, gap in enumerate(gaps)}


def main() -> None:
    for name, features in {"gaps": Gaps(), "gaps + Hawkes": Gaps() + HawkesFeatures(by="service")}.items():
        model = features | preprocessing.StandardScaler() | linear_model.LogisticRegression()
        scores = evaluate.progressive_val_score(errors(), model, metrics.Accuracy() + metrics.LogLoss())
        print(f"{name:14} accuracy {scores[0].get():.1%}, log loss {scores[1].get():.3f}")


if __name__ == "__main__":
    main()
