"""`tagwarden sim`: the simulated plants alone, served or written to files."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from pipeline.errors import UserError

if TYPE_CHECKING:
    from sim_plant.live import LivePlants
    from sim_plant.simulation import Simulation

_PLANTS = "drum_boiler, boiler_house, crude_unit, well_field, cooling_water or pump_station"
_LIVE_PERIOD = 1.0
_FILE_SECONDS = 3600.0
_MOST_ROWS = 100_000_000


def sim(
    plant: Annotated[
        list[str] | None, Option("--plant", "-p", help=f"{_PLANTS}; may be repeated. Default: all.")
    ] = None,
    scenario: Annotated[Path | None, Option(help="A TOML file of faults and events.")] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="Write files instead: FILE.csv for one plant, or a folder."),
    ] = None,
    duration: Annotated[
        float | None, Option(help="Simulated seconds. Default: no end, or an hour in a file.")
    ] = None,
    period: Annotated[
        float | None,
        Option(
            help="Seconds between rows. Default: 1; in a file, drum_boiler 5, pump_station 300."
        ),
    ] = None,
    speed: Annotated[float, Option(help="Simulated seconds per second, when serving.")] = 1.0,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same data.")] = 0,
    steady: Annotated[bool, Option("--steady", help="No routine changes of load.")] = False,
    host: Annotated[str, Option(help="Where to listen. Neither server has a login.")] = "127.0.0.1",
    opcua_port: Annotated[int, Option(min=0, max=65535, help="0 takes a free port.")] = 4840,
    modbus_port: Annotated[int, Option(min=0, max=65535, help="0 takes a free port.")] = 5020,
    inject: Annotated[
        str | None,
        Option(help='Tell a running simulator, e.g. "bias boiler_house.water size=5 duration=60".'),
    ] = None,
    heat: Annotated[
        bool, Option("--heat", help="Add five temperatures and heat balances to boiler_house.")
    ] = False,
) -> None:
    """Serve simulated plants over OPC UA and Modbus, or write them to files with the truth."""
    import asyncio

    if inject is not None:
        from sim_plant.servers.opcua import inject_remotely

        print(asyncio.run(inject_remotely(host, opcua_port, inject)))
        return

    from sim_plant.plants import PLANTS, plant_named
    from sim_plant.script import load_scenario
    from sim_plant.simulation import Simulation

    if not 0 < speed <= 10_000:
        raise UserError("--speed must be above 0 and at most 10000.")
    if duration is not None and not 0 < duration < math.inf:
        raise UserError("--duration must be a number of seconds above 0.")
    script = load_scenario(scenario, heat) if scenario else {}
    one_file = output is not None and output.suffix.lower() == ".csv"
    names = list(dict.fromkeys(plant or (script or ["boiler_house"] if one_file else PLANTS)))
    if one_file and len(names) > 1:
        raise UserError(f"{output} can hold one plant. Give one --plant, or a folder to -o.")
    if period is None and output is None:
        period = _LIVE_PERIOD
    simulations = [
        Simulation(plant_named(name, heat), seed=seed, period=period, load_changes=not steady)
        for name in names
    ]
    for each in simulations:
        each.inject(*script.get(each.plant.name, ()))

    if output is not None:
        for each in simulations:
            path = output if one_file else output / f"{each.plant.name}.csv"
            _write(each, duration or _FILE_SECONDS, path)
        return

    from sim_plant.live import LivePlants

    live = LivePlants(
        simulations, host=host, opcua_port=opcua_port, modbus_port=modbus_port, speed=speed
    )
    asyncio.run(_serve(live, None if duration is None else duration / speed))


def _write(simulation: "Simulation", seconds: float, path: Path) -> None:
    from agent.storage import atomic_write
    from sim_plant.describe import asset
    from sim_plant.export import write_csv

    rows = max(1, round(min(seconds / simulation.period, _MOST_ROWS + 1)))
    if rows > _MOST_ROWS:
        raise UserError(f"A file may have {_MOST_ROWS:,} rows at most. Shorten --duration.")
    truth, config = path.with_suffix(".truth.csv"), path.with_suffix(".config.toml")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as readings_file, atomic_write(truth) as truth_file:
            write_csv(simulation, rows, readings_file, truth_file)
        with atomic_write(config) as file:
            file.write(asset(simulation.plant).encode())
    except OSError as error:
        raise UserError(f"Can't write {path}: {error.strerror}. Choose another -o.") from error
    print(f"{simulation.plant.title}: {rows:,} rows in {path}, with {truth} and {config}")


async def _serve(live: "LivePlants", seconds: float | None) -> None:
    import asyncio
    import signal
    from contextlib import suppress

    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        with suppress(NotImplementedError):  # Windows
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with live:
        print(_greeting(live), flush=True)
        with suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), seconds)


def _greeting(live: "LivePlants") -> str:
    plants = [each.plant for each in live.simulations.values()]
    lines = [f"OPC UA  {live.opcua_url}", f"Modbus  {live.modbus_url}  (float32, ABCD)", ""]
    for plant in plants:
        first = live.holding(plant.name, plant.tag_names[0])
        lines.append(f"{plant.name:<14} from register {first:<4} {' '.join(plant.tag_names)}")
    port = "" if live.opcua_port == 4840 else f" --opcua-port {live.opcua_port}"
    host = "" if live.host == "127.0.0.1" else f" --host {live.host}"
    fault = f"bias {plants[0].name}.{plants[0].tag_names[0]} duration=60"
    lines += ["", f'Break a sensor:  tagwarden sim{host}{port} --inject "{fault}"', "Ctrl-C stops."]
    return "\n".join(lines)
