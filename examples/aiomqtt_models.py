"""Print a current model for every topic, from your own aiomqtt client.

python examples/aiomqtt_models.py 127.0.0.1 1883 'events/#'
streamhawk simulate --duration 1h --speed 50 --to mqtt://127.0.0.1/events/demo
"""

import asyncio
import sys

import aiomqtt

from streamhawk import aio


async def main(host: str, port: str, topic: str) -> None:
    async with aiomqtt.Client(host, int(port)) as client:
        await client.subscribe(topic, qos=1)
        print(f"subscribed to {topic}")
        async for key, model, alarms in aio.models(client.messages, every=1):
            for alarm in alarms:
                print(f"{key}: {alarm.message}")
            if model is not None:
                print(f"{key}: {model.n_events} events, branching ratio {model.branching_ratio:.3f}")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit("usage: aiomqtt_models.py HOST PORT TOPIC")
    asyncio.run(main(*sys.argv[1:]))
