"""`init --update`: add new tags to a config. Lines are only ever added, so all else stays."""

import codecs
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import tomli

from agent.config import Config, load_config, syntax
from agent.config.problems import Place, key_lines
from agent.onboarding import draft, steps
from agent.onboarding.draft import Entry
from agent.onboarding.tree import Names
from agent.terminal import counted, say
from connectors.history.account import some
from connectors.modbus.settings import ModbusAddress
from connectors.opcua.nodes import NodePath
from connectors.protocols import PROTOCOLS, Address, SourceSettings
from pipeline.errors import UserError
from pipeline.spec import MOST_TAGS

Find = Callable[[SourceSettings, Path], steps.Findings]


def update_config(path: Path, url: str | None, find: Find, complete: bool) -> None:
    """If `complete`, what is found is all that the server has."""
    config, text = load_config(path, with_model=False), syntax.read_text(path)
    source = _source(config, url, path)
    settings, entries = find(config.sources[source], config.agent.state_dir)
    if settings != config.sources[source]:
        raise UserError(f"first set `security` and `fingerprint` of sources.{source} as agreed.")
    known = {
        _identity(wiring.address): (name, tag)
        for name, asset in config.assets.items()
        for tag, wiring in asset.wiring.items()
        if wiring.source == source
    }
    declined = set(_commented_out(text))
    fresh = [e for e in entries if not any(i in known or i in declined for i in _identities(e))]
    if new := _placed(fresh, entries, known, config):
        steps.save(path, _as_before(_with_tags(text, new, source, path), path))
    names = [f"{entry.asset}/{entry.name}" for entry in new]
    say([f"Added {counted(len(new), 'tag')} to {path}" + (f": {some(names, 20)}" if new else ".")])
    seen = {identity for entry in entries for identity in _identities(entry)}
    gone = ["/".join(at) for key, at in known.items() if key not in seen and not key[-1]]
    if complete and gone:
        say([f"Kept, though browsing did not find them: {some(gone, 20)}"])


def _source(config: Config, url: str | None, path: Path) -> str:
    named = [
        name
        for name, settings in config.sources.items()
        if url in (None, name) or settings.url.rstrip("/") == (url or "").rstrip("/")
    ]
    if len(named) != 1:
        choices = some([f"{name} ({settings.url})" for name, settings in config.sources.items()])
        raise UserError(f"give the name or URL of one source of {path}: {choices}")
    return named[0]


def _identity(address: Address) -> tuple[object, ...]:
    """What it reads, however that is then scaled. The last item is the field, if it has one."""
    if isinstance(address, ModbusAddress):
        return address.device, address.table, address.start, address.bit, None
    return address.target, address.index, address.field


def _identities(entry: Entry) -> Iterator[tuple[object, ...]]:
    """Every way in which a config may name it."""
    yield (identity := _identity(entry.address))
    if variable := entry.variable:
        by_index = variable.node._replace(namespace=variable.namespace_index)
        for target in (variable.node, by_index, NodePath(variable.place)):
            yield target, *identity[1:]


def _commented_out(text: str) -> Iterator[tuple[object, ...]]:
    """A tag's line with a # before it says that the tag is not wanted."""
    kinds = [protocol.address for protocol in PROTOCOLS]
    for line in re.findall(r"(?m)^[ \t]*#+(.*=\s*\{.*)$", text):
        for kind in kinds:
            with suppress(ValueError, TypeError):
                (table,) = tomli.loads(line).values()
                keys = {key: table[key] for key in kind.__struct_fields__ if key in table}
                address = msgspec.convert(keys, kind)
                if all(remark.warning for remark in address.remarks()):
                    yield _identity(address)


def _placed(
    fresh: list[Entry],
    entries: list[Entry],
    known: dict[tuple[object, ...], tuple[str, str]],
    config: Config,
) -> list[Entry]:
    """Each joins the asset that most of its neighbours are in, whatever that is now called."""
    homes: dict[str, Counter[str]] = defaultdict(Counter)
    for entry in entries:
        homes[entry.asset].update({known[key][0] for key in _identities(entry) if key in known})
    names: dict[str, Names] = defaultdict(Names)
    names |= {name: Names(*a.spec.tags, *a.kpis) for name, a in config.assets.items()}
    sizes = Counter({name: len(asset.spec.tags) for name, asset in config.assets.items()})
    placed = []
    for entry in fresh:
        asset = max(homes[entry.asset], key=homes[entry.asset].__getitem__, default=entry.asset)
        while sizes[asset] >= MOST_TAGS:
            asset += "_more"
        sizes[asset] += 1
        placed.append(entry._replace(asset=asset, name=names[asset].claim(entry.name)))
    return placed


def _with_tags(text: str, new: list[Entry], source: str, path: Path) -> str:
    before, starts = syntax.parse(text, path), key_lines(text)
    lines = text.removesuffix("\n").split("\n")
    by_asset: dict[str, list[Entry]] = defaultdict(list)
    for entry in new:
        by_asset[entry.asset].append(entry)
    additions: dict[int, list[str]] = defaultdict(list)  # by the number of the line before them
    tail: list[str] = []
    for asset, own in by_asset.items():
        if asset not in before["assets"]:
            tail += draft.asset_lines(asset, own, source)
        elif end := _end_of_table(lines, starts, ("assets", asset, "tags")):
            additions[end] += [draft.tag_line(entry, source) for entry in own]
        else:
            tail += [line for entry in own for line in draft.tag_table(entry, source)]
    merged = [each for at, line in enumerate(lines, 1) for each in (line, *additions.get(at, ()))]
    updated = "\n".join([*merged, "", *tail])
    if not _only_adds(before, updated, new):
        raise UserError(
            f"{path} was left as it is: tags can't be added to a table in braces. "
            "Put each asset's tags under a line [assets.NAME.tags]."
        )
    return updated


def _end_of_table(lines: list[str], starts: dict[Place, int], table: Place) -> int | None:
    """The number of the last line that is no comment, if the table has a heading of its own."""
    heading = starts.get(table, 0)
    if not heading or not re.match(r"\s*\[.*tags['\"]?\s*\]\s*(#.*)?$", lines[heading - 1]):
        return None
    end = heading
    for number, line in enumerate(lines[heading:], heading + 1):
        if line.lstrip().startswith("["):
            break
        if line.strip() and not line.lstrip().startswith("#"):
            end = number
    return end


def _only_adds(before: dict[str, Any], text: str, new: list[Entry]) -> bool:
    try:
        after = tomli.loads(text)
        for entry in new:
            del after["assets"][entry.asset]["tags"][entry.name]
    except (tomli.TOMLDecodeError, KeyError):
        return False
    after["assets"] = {name: table for name, table in after["assets"].items() if table["tags"]}
    return after == before


def _as_before(text: str, path: Path) -> bytes:
    """With the line ends that the file had, and in a Unicode encoding."""
    old = path.read_bytes()
    wide = old.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if wide else "utf-8-sig" if old.startswith(codecs.BOM_UTF8) else "utf-8"
    crlf = "\r\n" in old.decode(encoding, errors="replace")
    return text.replace("\n", "\r\n" if crlf else "\n").encode(encoding, errors="replace")
