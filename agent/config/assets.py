"""An asset's table holds keys for the pipeline and the agent; a tag's, its address as well."""

from msgspec.structs import asdict, replace

from agent.config.decoder import Decoder, Table, keys_of
from agent.config.problems import Place, Problem, dotted, nearest
from agent.config.tables import Asset, AssetKeys, SourceKey, Wiring
from agent.kpis.settings import kpi_problems
from connectors.protocols import PROTOCOLS, Protocol
from pipeline.conditions import condition_problems
from pipeline.reconciliation.system import equation_problems
from pipeline.signals.names import role_from_name
from pipeline.spec import MOST_TAGS, AssetSpec, TagSpec
from pipeline.witnesses.filters.settings import filter_problems
from pipeline.witnesses.physics.settings import physics_problems

RESERVED_NAME = "_agent"
LONGEST_NAME = 500
HOW_TO_SPLIT = (
    f"an asset may have {MOST_TAGS:,} tags at most. Split it into several [assets.NAME] tables, "
    "one for each piece of equipment, and keep together the tags that move together or share a "
    "balance"
)

# By name; None for a source whose URL is wrong.
Protocols = dict[str, Protocol | None]

_ANY_TAG_KEY = keys_of(TagSpec, SourceKey, *(protocol.address for protocol in PROTOCOLS))


def read_asset(
    decoder: Decoder, name: str, table: Table, protocols: Protocols | None
) -> Asset | None:
    """With no `protocols`, addresses are ignored."""
    place = ("assets", name)
    if name == RESERVED_NAME:
        decoder.complain(place, "this name is kept for the agent's own alarms: choose another")
    _check_name(decoder, place)
    decoder.refuse_unknown(table, keys_of(AssetSpec, AssetKeys), place)
    tags, wiring = _read_tags(decoder, table.get("tags", {}), (*place, "tags"), protocols)
    spec = decoder.part(AssetSpec, table | {"tags": {}}, place)
    keys = decoder.part(AssetKeys, table, place)
    if spec is None or keys is None or not tags:
        return None
    if spec.physics:
        decoder.require_files(spec.physics, (*place, "physics"))
    asset = Asset(spec=replace(spec, tags=tags), wiring=wiring, **asdict(keys))
    decoder.problems += [Problem.within(place, each) for each in _cross_check(asset)]
    for tag, problem in condition_problems(asset.spec):
        decoder.complain((*place, "tags", tag, "ignore_when"), problem)
    return asset


def _cross_check(asset: Asset) -> list[str]:
    spec = asset.spec
    return [
        *equation_problems(spec),
        *(physics_problems(spec.physics, spec.tags) if spec.physics else []),
        *filter_problems(spec.filters, spec.tags),
        *kpi_problems(asset.kpis, spec.tags, spec),
    ]


def _check_name(decoder: Decoder, place: Place) -> None:
    if not place[-1].strip() or len(place[-1]) > LONGEST_NAME:
        decoder.complain(place, f"a name must have 1 to {LONGEST_NAME} characters")


def _read_tags(
    decoder: Decoder, value: object, place: Place, protocols: Protocols | None
) -> tuple[dict[str, TagSpec], dict[str, Wiring]]:
    tables = decoder.table(value, place, " such as { water = {}, steam = {} }")
    if tables == {}:
        decoder.complain(place[:-1], f"it has no tags: list them under [{dotted(place)}]")
    if tables and len(tables) > MOST_TAGS:
        decoder.complain(place, f"it has {len(tables):,}, and {HOW_TO_SPLIT}")
    tags, wiring = {}, {}
    for name, each in (tables or {}).items():
        at = (*place, name)
        _check_name(decoder, at)
        table = _tag_table(decoder, each, at)
        tags[name] = tag = decoder.part(TagSpec, table or {}, at) or TagSpec()
        if tag.min is not None and tag.max is not None and tag.min >= tag.max:
            decoder.complain((*at, "min"), "it must be below max")
        if tag.wraps_at and tag.kind not in ("total", "angle"):
            decoder.complain((*at, "wraps_at"), 'it needs kind = "total" or kind = "angle"')
        if table is None:
            continue
        if table.get("role") == "sensor" and not tag.kind and role_from_name(name):
            tags[name] = replace(tag, kind="analog")  # which the name can't overrule
        if protocols is None:
            decoder.refuse_unknown(table, _ANY_TAG_KEY, at)
        elif wire := _read_wiring(decoder, table, at, protocols):
            wiring[name] = wire
    return tags, wiring


def _tag_table(decoder: Decoder, value: object, place: Place) -> Table | None:
    table = decoder.table(value, place, ' such as { unit = "t/h" }')
    if table and isinstance(table[key := next(iter(table))], dict) and key not in _ANY_TAG_KEY:
        decoder.complain(place, f'put a name with dots in quotes, such as "{place[-1]}.{key}"')
        return None
    return table


def _read_wiring(
    decoder: Decoder, table: Table, place: Place, protocols: Protocols
) -> Wiring | None:
    source = table.get("source")
    if not isinstance(source, str) or not (protocol := protocols.get(source)):
        decoder.refuse_unknown(table, _ANY_TAG_KEY, place)
        if decoder.part(SourceKey, table, place) and source not in protocols:
            near = nearest(str(source), protocols)
            cure = (
                f'did you mean "{near}"?' if near else f"add [{dotted(('sources', str(source)))}]"
            )
            decoder.complain((*place, "source"), f'there is no source "{source}"; {cure}')
        return None
    before = len(decoder.problems)
    known = keys_of(TagSpec, SourceKey, protocol.address)
    if not table.keys() <= known:
        decoder.refuse_unknown(table, _ANY_TAG_KEY, place)
        for key in sorted(table.keys() & _ANY_TAG_KEY - known):
            decoder.complain((*place, key), f'"{source}" is {protocol.name}, which has no such key')
    address = decoder.part(protocol.address, table, place)
    if address is None or len(decoder.problems) > before:
        return None
    for key, text, warning in address.remarks():
        decoder.problems.append(Problem((*place, key), text, warning))
    return Wiring(source, address)
