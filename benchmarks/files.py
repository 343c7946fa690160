"""How `preview`, `validate` and `fit` scale, and how quickly the command starts.

python -m benchmarks.files [--rows 50000] [--start-up-only | --reading-only]
python -m benchmarks.files --days 36 365
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

TAGS_IN_ASSET = 20
FIT_ROWS = 2000


class Cost(NamedTuple):
    cpu: float
    wall: float
    megabytes: float


def measure(folder: Path, line: str, repeats: int = 1) -> Cost:
    """Give the cheapest of a few runs. CPU time counts worker processes too."""
    words = [str(folder / word[1:]) if word[0] == "@" else word for word in line.split()]
    costs = []
    for _ in range(repeats):
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "agent", *words], stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        if status:
            sys.exit(f"tagwarden {line} failed")
        wall = time.perf_counter() - start
        costs.append(Cost(usage.ru_utime + usage.ru_stime, wall, usage.ru_maxrss / 1024))
    return min(costs)


def readings(rows: Any, tags: int, at_once: int) -> Iterator[tuple[Any, Any]]:
    """Each 20 tags follow three slow loads."""
    import numpy as np

    random = np.random.default_rng(0)
    groups = tags // TAGS_IN_ASSET
    periods = random.uniform(30, 200, (groups, 3))
    gains = random.uniform(2, 10, (groups, 3, TAGS_IN_ASSET))
    for part in np.array_split(rows, len(rows) // at_once + 1):
        values = 100 + np.einsum("rgl,glt->rgt", np.sin(part[:, None, None] / periods), gains)
        yield part, random.normal(values, 0.2).reshape(len(part), tags).round(4)


def write_plant(path: Path, rows: int, tags: int, shuffled: bool = False) -> None:
    import numpy as np

    seconds = np.random.default_rng(0).permutation(rows) if shuffled else np.arange(rows)
    with path.open("w") as file:
        print("time", *(f"t{n}" for n in range(tags)), sep=",", file=file)
        for part, values in readings(seconds, tags, 1000):
            for moment, row in zip(
                np.datetime64("2024-01-01T00:00:00") + part, values, strict=True
            ):
                file.write(f"{moment}Z,{','.join(map(str, row.tolist()))}\n")


def write_long(path: Path, rows: int, tags: int, days: int) -> None:
    """Numbered tags under an unknown heading, one after another, in one file or one a day."""
    import numpy as np

    random = np.random.default_rng(0)
    path.mkdir()
    for day, seconds in enumerate(np.array_split(np.arange(rows), days)):
        moments = np.datetime64("2024-01-01T00:00:00") + seconds
        with (path / f"{day}.csv").open("w") as file:
            file.write("when,src,x,status\n")
            for tag in range(tags):
                values = (100 + random.normal(0, 0.2, len(seconds))).round(4).tolist()
                lines = zip(moments.astype(str).tolist(), values, strict=True)
                file.writelines(f"{moment},{tag + 300},{value},OK\n" for moment, value in lines)


def long_table(folder: Path, rows: int, days: int) -> str:
    name = f"long-{rows}-{days}"
    with ProcessPoolExecutor(1) as pool:
        pool.submit(write_long, folder / name, rows, TAGS_IN_ASSET, days).result()
    return f"@{name}"


def plant(folder: Path, rows: int, tags: int, shuffled: bool = False) -> str:
    """Write in another process, since a child's peak memory starts from its parent's."""
    name = f"{rows}x{tags}{'-shuffled' * shuffled}.csv"
    with ProcessPoolExecutor(1) as pool:
        pool.submit(write_plant, folder / name, rows, tags, shuffled).result()
    return f"@{name}"


def write_minutes(path: Path, days: int, tags: int) -> None:
    """The same plant, a row a minute, as Parquet: a year of it is slow to write as text."""
    import numpy as np
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    names = ["time", *(f"t{n}" for n in range(tags))]
    tables = (
        pa.table([np.datetime64("2024-01-01T00:00:00") + 60 * rows, *values.T], names)
        for rows, values in readings(np.arange(1440 * days), tags, 10_000)
    )
    with ParquetWriter(path, (first := next(tables)).schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def config(folder: Path, tags: int) -> str:
    lines = ['[sources.dcs]\nurl = "opc.tcp://127.0.0.1:4840"']
    for tag in range(tags):
        if tag % TAGS_IN_ASSET == 0:
            lines.append(f"[assets.unit{tag // TAGS_IN_ASSET}.tags]")
        lines.append(f't{tag} = {{ source = "dcs", node = "ns=2;s=t{tag}" }}')
    (folder / f"{tags}.toml").write_text("\n".join(lines))
    return f"@{tags}.toml"


def compare(what: str, small: Cost, large: Cost, start: Cost) -> None:
    ratio = (large.cpu - start.cpu) / (small.cpu - start.cpu)
    print(
        f"| {what} | {small.cpu:.1f} s, {small.megabytes:.0f} MB "
        f"| {large.cpu:.1f} s, {large.megabytes:.0f} MB | {ratio:.1f} |"
    )


def scaling(folder: Path, rows: int) -> None:
    history, few = plant(folder, FIT_ROWS, TAGS_IN_ASSET), plant(folder, 200, TAGS_IN_ASSET)
    measure(folder, f"fit {history} -o @model")
    validate = f"validate {{}} --model @model -o {os.devnull}"
    start = measure(folder, validate.format(few), 3)
    print("| Work | CPU time, memory | Ten times as much | Time ratio, less start-up |")
    print("|---|---|---|---|")
    for shuffled in (False, True):
        files = [plant(folder, n, TAGS_IN_ASSET, shuffled) for n in (rows, 10 * rows)]
        small, large = (measure(folder, validate.format(each)) for each in files)
        what = f"`validate`, {rows:,} {'shuffled ' * shuffled}rows of {TAGS_IN_ASSET} tags"
        compare(what, small, large, start)
    start_fit = measure(folder, f"fit {few} -o @model", 3)
    sizes = {tags: plant(folder, FIT_ROWS, tags) for tags in (200, 2000)}
    for what, options in (("one asset", ""), (f"assets of {TAGS_IN_ASSET}", "-c {} --workers 1")):
        small, large = (
            measure(folder, f"fit {file} -o @model {options.format(config(folder, tags))}")
            for tags, file in sizes.items()
        )
        compare(f"`fit`, {FIT_ROWS:,} rows of 200 tags as {what}", small, large, start_fit)
    print(f"\nStart-up: {start.cpu:.1f} s")
    for workers in (1, 2):
        line = f"{validate.format(sizes[2000])} --workers {workers}"
        print(
            f"`validate`, 100 assets, --workers {workers}: {measure(folder, line).wall:.1f} s wall"
        )


def reading(folder: Path, rows: int) -> None:
    start = measure(folder, f"preview {plant(folder, 200, TAGS_IN_ASSET)}", 3)
    print("| Work | CPU time, memory | Ten times the rows | Time ratio, less start-up |")
    print("|---|---|---|---|")
    sizes = {1: rows, 10: 10 * rows}
    forms = {
        "a wide table": [plant(folder, n, TAGS_IN_ASSET) for n in sizes.values()],
        "a long table": [long_table(folder, n, 1) for n in sizes.values()],
        "ten daily files": [long_table(folder, n, 10 * times) for times, n in sizes.items()],
    }
    for form, files in forms.items():
        small, large = (measure(folder, f"preview {each}") for each in files)
        compare(f"`preview`, {rows * TAGS_IN_ASSET:,} readings in {form}", small, large, start)
    print(f"\nStart-up: {start.cpu:.1f} s")


def long_files(folder: Path, lengths: list[int], tags: int = 200) -> None:
    options = f"-c {config(folder, tags)} --workers 1"
    print(f"| Days of {tags} tags at 1 min | `fit` | `validate` |\n|---|---|---|")
    for days in lengths:
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_minutes, folder / "minutes.parquet", days, tags).result()
        lines = ("fit {} -o @model", f"validate {{}} --model @model -o {os.devnull}")
        costs = [measure(folder, line.format(f"@minutes.parquet {options}")) for line in lines]
        cells = " | ".join(f"{cost.cpu:.0f} s, {cost.megabytes:.0f} MB" for cost in costs)
        print(f"| {days} | {cells} |", flush=True)


def start_up(folder: Path) -> None:
    print(f"`--help`: {measure(folder, '--help', 3).cpu:.2f} s")
    for tags in (2000, 60_000):
        cost = measure(folder, f"check -c {config(folder, tags)}", 3)
        print(f"`check`, {tags:,} tags: {cost.cpu:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000, help="of the shorter file")
    parser.add_argument("--start-up-only", action="store_true")
    parser.add_argument("--reading-only", action="store_true")
    parser.add_argument("--days", type=int, nargs="+", help="only files of these lengths")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.days:
            long_files(Path(folder), arguments.days)
            return
        if not arguments.reading_only:
            start_up(Path(folder))
        if not arguments.start_up_only:
            reading(Path(folder), arguments.rows)
        if not (arguments.start_up_only or arguments.reading_only):
            scaling(Path(folder), arguments.rows)


if __name__ == "__main__":
    main()
