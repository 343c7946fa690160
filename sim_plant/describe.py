"""A plant as the agent's config would describe it."""

import json
from collections.abc import Callable, Collection, Iterable
from functools import partial

from sim_plant.plant import Plant, Tag
from sim_plant.servers.addresses import holding, node_id


def asset(plant: Plant, address: Callable[[Tag], list[str]] = lambda tag: []) -> str:
    """The plant's `[assets]` tables, as TOML. Without addresses they suit `fit` and `validate`."""
    lines = [f"[assets.{plant.name}]"]
    if plant.balances:
        lines.append(f"balances = {json.dumps(plant.balances)}")
    if plant.model:
        lines.append(f'physics = {{ model = "{plant.model}" }}')
    lines += ["", f"[assets.{plant.name}.tags]"]
    for tag in plant.tags:
        fields = address(tag)
        if tag.unit:
            fields.append(f'unit = "{tag.unit}"')
        if tag.kind:
            fields.append(f'kind = "{tag.kind}"')
        else:
            fields.append(f"sigma = {tag.sigma}" if tag.sigma else f'role = "{tag.role}"')
        if tag.ignore_when:
            fields.append(f'ignore_when = "{tag.ignore_when}"')
        lines.append(f"{tag.name} = {{ {', '.join(fields)} }}")
    return "\n".join(lines) + "\n" + plant.equipment


def wired(
    plants: Iterable[Plant], opcua_url: str, modbus_url: str, over_modbus: Collection[str]
) -> str:
    """Sources and assets. `over_modbus` names plants, or single tags as `plant.tag`."""

    def address(plant: str, tag: Tag) -> list[str]:
        if plant in over_modbus or f"{plant}.{tag.name}" in over_modbus:
            return ['source = "plc"', f"holding = {holding(plant, tag.name)}", 'type = "float32"']
        return ['source = "dcs"', f'node = "{node_id(plant, tag.name)}"']

    assets = "\n".join(asset(plant, partial(address, plant.name)) for plant in plants)
    sources = {
        "dcs": f'[sources.dcs]\nurl = "{opcua_url}"\nsecurity = "none"\n\n',
        "plc": f'[sources.plc]\nurl = "{modbus_url}"\n\n',
    }
    used = [table for name, table in sources.items() if f'source = "{name}"' in assets]
    return "".join(used) + assets
