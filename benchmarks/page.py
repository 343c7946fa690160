"""What the live page costs at 60,000 tags, beside encoding the same frames for MQTT.

Run it with: python -m benchmarks.page
"""

import time
import tracemalloc
from collections.abc import Callable
from types import SimpleNamespace
from typing import cast

import numpy as np

from agent.alarms.book import AlarmBook
from agent.kpis.calculator import Kpis
from agent.outputs.interface import Agent
from agent.payloads import DataEncoder, encode
from agent.web import views
from agent.web.answers import Query
from agent.web.settings import WebSettings
from agent.web.watch import Watch
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Results

TAGS = 60_000
FRAMES = 108  # enough to thin into the third tier
NO_KPIS = np.empty((1, 0))


def _milliseconds(work: Callable[[int], object], repeats: int) -> float:
    began = time.process_time()
    for repeat in range(repeats):
        work(repeat)
    return 1e3 * (time.process_time() - began) / repeats


def _frame(width: int) -> Results:
    raw, one = np.random.default_rng(0).normal(100, 1, (1, width)), np.ones((1, width))
    codes = np.zeros((1, width), np.uint8)
    return Results(np.zeros(1), raw, raw, raw, one, 100 * one, one, codes, codes, NO_KPIS, [], [])


def measure(count: int) -> str:
    tags = [f"FT{number:04}.PV" for number in range(TAGS // count)]
    view = SimpleNamespace(
        spec=AssetSpec(tags=dict.fromkeys(tags, TagSpec())),
        pipeline=SimpleNamespace(mode=0, shut_down=False),
        kpis=Kpis({}, tags),
    )
    assets = {f"unit{number}": view for number in range(count)}
    agent = cast(Agent, SimpleNamespace(assets=assets, alarms=AlarmBook(), worklists={}))
    tracemalloc.start()
    watch = Watch(agent, WebSettings().history_megabytes, 1.0)
    megabytes = tracemalloc.get_traced_memory()[0] / 1e6
    tracemalloc.stop()
    frame, encoder = _frame(len(tags)), DataEncoder(tags)

    def remember(_: int) -> None:
        for asset in assets:
            watch.frame(asset, frame, NO_KPIS)

    keeping = _milliseconds(remember, FRAMES)
    encoding = _milliseconds(lambda n: [encoder.encode(n, frame, NO_KPIS) for _ in assets], 10)
    overview = _milliseconds(lambda _: encode(views.overview(watch, Query())), 20)
    search = _milliseconds(lambda n: encode(views.overview(watch, Query(search=f"ft{n:03}"))), 20)
    return (
        f"| {count:,} × {len(tags):,} | {keeping:.1f} ms | {keeping / encoding:.2f} "
        f"| {megabytes:.0f} MB | {overview:.1f} ms | {search:.1f} ms |"
    )


def main() -> None:
    print("| Assets × tags | Keeping a frame | Ratio to encoding | Memory | Overview | Search |")
    print("|---|---|---|---|---|---|")
    for count in (12, 600, 3000):
        print(measure(count), flush=True)


if __name__ == "__main__":
    main()
