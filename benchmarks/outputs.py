"""CPU time per value of each output, beside `json.dumps`: `python -m benchmarks.outputs`."""

import asyncio
import json
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from asyncua.server.server import Server

from agent.outputs.exception import ExceptionFilter
from agent.outputs.settings import ExceptionSettings
from agent.payloads import DataEncoder
from connectors.opcua_server.space import Space
from connectors.readings import Frame, Reading
from connectors.sparkplug.node import EdgeNode
from connectors.sparkplug.settings import SparkplugSettings
from pipeline.types import Results

TAGS = [f"FT-{number}" for number in range(100, 120)]
ASSETS = 100


def microseconds(work: Callable[[], object]) -> float:
    """Per value: the best of several rounds."""
    rounds = []
    for _ in range(7):
        began = time.process_time()
        for _ in range(300):
            work()
        rounds.append(time.process_time() - began)
    return min(rounds) / 300 / len(TAGS) * 1e6


def encoders() -> None:
    value = np.random.default_rng(0).normal(100, 1, (1, len(TAGS)))
    codes, none = np.zeros(value.shape, np.uint8), np.full_like(value, np.nan)
    row = Results(
        np.array([1.8e9]), value, value, none, value / 70, value, value, codes, codes, none, [], []
    )
    numbers = zip(TAGS, value[0].tolist(), strict=True)
    frame = Frame(1.8e9, {t: Reading(x, x, x / 70, np.nan, "good", None, None) for t, x in numbers})
    node = EdgeNode(SparkplugSettings(node="edge1"), {"a": dict.fromkeys(TAGS, "")}, {})
    node.latest["a"] = frame
    list(node.births(1.8e9))
    encode = partial(DataEncoder(TAGS).encode, 1, row)
    ready_made = json.loads(encode())
    cases: dict[str, Callable[[], bytes]] = {
        "json.dumps of a ready-made dict": lambda: json.dumps(ready_made).encode(),
        "MQTT data message": encode,
        "Sparkplug DDATA": lambda: next(node.live_data("a", frame, 1.8e9)).payload,
    }
    for name, work in cases.items():
        print(f"{name:32} {microseconds(work):5.2f} µs {len(work()) / len(TAGS):4.0f} bytes")
    select = partial(ExceptionFilter(ExceptionSettings(), len(TAGS)).select, row)
    print(f"{'report by exception':32} {microseconds(select):5.2f} µs")


async def address_space() -> None:
    server = Server()
    await server.init()
    layout = {f"asset {number}": dict.fromkeys(TAGS, "t/h") for number in range(ASSETS)}
    began = time.process_time()
    Space(server.iserver.aspace, 2, layout, {})
    cost = (time.process_time() - began) / ASSETS / len(TAGS)
    tracemalloc.start()
    Space(server.iserver.aspace, 3, layout, {})
    memory = tracemalloc.get_traced_memory()[0] / ASSETS / len(TAGS)
    print(f"OPC UA address space, per tag    {cost * 1e3:5.2f} ms {memory / 1e3:4.0f} kB")


if __name__ == "__main__":
    encoders()
    asyncio.run(address_space())
