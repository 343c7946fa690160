"""Faults and events as users write them: in a scenario file, or as one line."""

from collections.abc import Mapping
from pathlib import Path

import msgspec
import tomli

from pipeline.errors import UserError
from sim_plant.plant import Plant
from sim_plant.plants import plant_named
from sim_plant.scenario import (
    EVENT_KINDS,
    FAULT_KINDS,
    Incident,
    ProcessEvent,
    SensorFault,
    check,
)
from sim_plant.simulation import Simulation

_LARGEST_FILE = 20_000_000  # bytes; about 250,000 faults
_EXAMPLE = 'Write, for example, "bias boiler_house.water size=5 duration=60" or "leak crude_unit".'


class _Script(msgspec.Struct, forbid_unknown_fields=True):
    faults: tuple[SensorFault, ...] = ()
    events: tuple[ProcessEvent, ...] = ()


def load_scenario(path: Path, heat: bool = False) -> dict[str, list[Incident]]:
    """Each plant's incidents, from `[[<plant>.faults]]` and `[[<plant>.events]]` tables."""
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
        if len(content) > _LARGEST_FILE:
            raise UserError(f"A scenario may be at most {_LARGEST_FILE // 10**6} MB. Split it.")
        tables = tomli.loads(content.decode("utf-8-sig"))
        return {name: _incidents(plant_named(name, heat), table) for name, table in tables.items()}
    except OSError as error:
        raise UserError(f"Can't read the scenario {path}: {error.strerror}.") from error
    except (UserError, ValueError, RecursionError) as error:
        raise UserError(f"{path}: {error}") from error


def _incidents(plant: Plant, table: object) -> list[Incident]:
    name = plant.name
    try:
        script = msgspec.convert(table, _Script)
    except msgspec.ValidationError as error:
        raise UserError(
            f"{str(error).replace('`$', f'`{name}')}. A plant has `faults` "
            f"({', '.join(FAULT_KINDS)}) and `events` ({', '.join(EVENT_KINDS)})."
        ) from error
    lists: dict[str, tuple[Incident, ...]] = {"faults": script.faults, "events": script.events}
    for key, incidents in lists.items():
        for number, incident in enumerate(incidents):
            try:
                check(incident, plant)
            except UserError as error:
                raise UserError(f"{name}.{key}[{number}]: {error}") from error
    return [*script.faults, *script.events]


def obey(line: str, simulations: Mapping[str, Simulation]) -> str:
    """Carry out `KIND PLANT[.TAG] [key=value ...]`, where KIND may be `clear`, and say so."""
    if len(words := line.split()) < 2:
        raise UserError(f"Give a kind and a plant. {_EXAMPLE}")
    kind, target, *options = words
    name, _, tag = target.partition(".")
    if name not in simulations:
        raise UserError(f"{name!r} is not running. Choose from: {', '.join(simulations)}.")
    simulation = simulations[name]
    now = simulation.rows * simulation.period
    if kind == "clear":
        if tag:
            check(SensorFault("bias", tag), simulation.plant)
        simulation.clear(tag or None)
        return f"cleared {target} at {now:g} s"
    incident = _parse(kind, tag, options)
    simulation.inject(incident)
    return f"{kind} on {target} from {max(now, incident.at or 0):g} s"


def _parse(kind: str, tag: str, options: list[str]) -> Incident:
    if kind not in (*FAULT_KINDS, *EVENT_KINDS):
        kinds = ", ".join((*FAULT_KINDS, *EVENT_KINDS, "clear"))
        raise UserError(f"{kind!r} is not a fault or an event. Choose from: {kinds}.")
    fields = dict(option.partition("=")[::2] for option in options) | {"kind": kind}
    if tag:
        fields["tag"] = tag
    try:
        if kind in FAULT_KINDS:
            return msgspec.convert(fields, SensorFault, strict=False)
        return msgspec.convert(fields, ProcessEvent, strict=False)
    except msgspec.ValidationError as error:
        raise UserError(f"{error}. {_EXAMPLE}") from error
