"""The least that a gateway can do: read with asyncua, and publish names and values with paho.

python -m benchmarks.live.bare SERVER_PORT BROKER_PORT ASSETS
"""

import asyncio
import itertools
import json
import logging
import sys
import time

from asyncua.client.client import Client
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

WIDTH = 20


async def _forward(server: int, broker: int, assets: int) -> None:
    mqtt = paho.Client(CallbackAPIVersion.VERSION2)
    mqtt.connect("127.0.0.1", broker)
    mqtt.loop_start()
    names = [f"f{number}" for number in range(WIDTH)]
    async with Client(f"opc.tcp://127.0.0.1:{server}", watchdog_intervall=30) as client:
        nodes = [client.get_node(f"ns=2;s=Refinery.PV{n:06d}") for n in range(assets * WIDTH)]
        began = time.monotonic()
        for seq in itertools.count(1):
            values = await client.read_values(nodes)
            for asset in range(assets):
                tags = dict(zip(names, values[asset * WIDTH : (asset + 1) * WIDTH], strict=True))
                mqtt.publish(f"bare/unit{asset}", json.dumps({"seq": seq, "tags": tags}), qos=1)
            await asyncio.sleep(began + seq - time.monotonic())


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    asyncio.run(_forward(*map(int, sys.argv[1:])))
