"""Follow a feed from an asyncio program. It needs no broker: a second task plays the sensor.

To listen for real sensors, pass a URL such as "tcp://127.0.0.1:9000" in place of ``sensor()``.
"""

import asyncio
import json
from collections.abc import AsyncIterator

import numpy as np

import streamhawk as sh
from streamhawk import aio

TRUTH = sh.HawkesModel.exponential(1.0, [0.6], [5.0])


async def sensor() -> AsyncIterator[str]:
    for batch in np.array_split(TRUTH.simulate(4000, seed=0), 30):
        yield json.dumps({"key": "pump", "t": batch.tolist()})
        await asyncio.sleep(0.1)


async def main() -> None:
    async for key, model, alarms in aio.models(sensor(), every=0.5):
        for alarm in alarms:
            print(f"{key}: {alarm.message}")
        if model is not None:
            print(f"{key}: {model.n_events:>6} events, branching ratio {model.branching_ratio:.3f}")
    print(f"the truth is {TRUTH.branching_ratio:.3f}")


if __name__ == "__main__":
    asyncio.run(main())
