"""From a file to a `Config`, or to everything that is wrong with it."""

import gc
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import asdict, replace

from agent.config import syntax
from agent.config.assets import Protocols, read_asset
from agent.config.decoder import Decoder, Table, keys_of
from agent.config.problems import Problem, describe
from agent.config.tables import FORMAT, Config, Tables
from agent.web.settings import web_problems
from connectors.protocols import PROTOCOLS, SourceSettings, protocol_of
from pipeline.errors import UserError


class Review(NamedTuple):
    config: Config
    warnings: list[str]


def load_config(path: Path, *, live: bool = True, with_model: bool = True) -> Config:
    """Unless `live`, addresses are ignored, and no source or certificate need exist.

    Unless `with_model`, agent.model is ignored: it may be what is about to be made.
    """
    return review_config(path, live=live, with_model=with_model).config


def review_config(path: Path, *, live: bool | None = True, with_model: bool = True) -> Review:
    """Raises one `UserError` that lists every problem. With None, any source makes it `live`."""
    text = syntax.read_text(path)
    with _no_garbage_collection():
        document = syntax.parse(text, path)
        if not with_model and isinstance(agent := document.get("agent"), dict):
            agent.pop("model", None)
        if live is None:
            live = "sources" in document or bool(re.search(r"(?m)^[^#\n]*?\bsource\s*=", text))
        return _review(document, path, text, live)


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """On a large config, the collector would spend a quarter of the time finding nothing."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _review(document: Table, path: Path, text: str, live: bool) -> Review:
    if isinstance(version := document.get("version"), int) and version > FORMAT:
        raise UserError(
            f"{path} has version = {version}, and this Tagwarden reads up to {FORMAT}. "
            "Upgrade Tagwarden."
        )
    decoder = Decoder(path.absolute().parent)
    try:
        config = _compose(decoder, document, live)
    except OSError as error:
        raise UserError(f"{path} names {error.filename}: {error.strerror}.") from error
    lines = describe(decoder.problems, path, text)
    if errors := sum(not problem.warning for problem in decoder.problems):
        count = "1 problem" if errors == 1 else f"{errors:,} problems"
        raise UserError("\n  ".join([f"the config has {count}:", *lines]))
    return Review(config, lines)


def _compose(decoder: Decoder, document: Table, live: bool) -> Config:
    decoder.refuse_unknown(document, keys_of(Config), ())
    tables = decoder.part(Tables, document, ()) or Tables()
    agent = replace(tables.agent, state_dir=decoder.folder / tables.agent.state_dir)
    if live:
        flawed = {problem.place[:1] for problem in decoder.problems}
        found = [Problem.within((), each) for each in _cross_check(tables)]
        decoder.problems += [each for each in found if each.place[:1] not in flawed]
        decoder.require_files(agent, ("agent",))
    sources, protocols = _read_sources(decoder, document, live)
    if not document.get("assets"):
        decoder.complain(("assets",), "there are none: add [assets.NAME.tags] and list the tags")
    assets = {
        name: asset
        for name, table in _named_tables(decoder, document, "assets").items()
        if (asset := read_asset(decoder, name, table, protocols if live else None))
    }
    if live and not decoder.problems:
        used = {wiring.source for asset in assets.values() for wiring in asset.wiring.values()}
        for name in sorted(sources.keys() - used):
            decoder.problems.append(Problem(("sources", name), "no tag uses it", warning=True))
    return Config(**asdict(replace(tables, agent=agent)), sources=sources, assets=assets)


def _cross_check(tables: Tables) -> list[str]:
    return [
        *tables.mqtt.problems(),
        *(web_problems(tables.web) if tables.web else []),
        *(text for name, hook in tables.webhooks.items() for text in hook.problems(name)),
        *(tables.opcua_server.problems() if tables.opcua_server else []),
    ]


def _named_tables(decoder: Decoder, document: Table, key: str) -> dict[str, Table]:
    example = f" such as [{key}.NAME]"
    named = decoder.table(document.get(key, {}), (key,), example) or {}
    tables = {name: decoder.table(each, (key, name), example) for name, each in named.items()}
    return {name: table for name, table in tables.items() if table is not None}


def _read_sources(
    decoder: Decoder, document: Table, live: bool
) -> tuple[dict[str, SourceSettings], Protocols]:
    sources: dict[str, SourceSettings] = {}
    protocols: Protocols = {}
    for name, table in _named_tables(decoder, document, "sources").items():
        place, before = ("sources", name), len(decoder.problems)
        try:
            protocols[name] = protocol = protocol_of(str(table.get("url", "")))
        except UserError as error:
            protocols[name] = None
            decoder.refuse_unknown(table, keys_of(*(each.settings for each in PROTOCOLS)), place)
            if live:
                decoder.complain((*place, "url"), str(error))
            continue
        decoder.refuse_unknown(table, keys_of(protocol.settings), place)
        settings = decoder.part(protocol.settings, table, place)
        if settings is not None and len(decoder.problems) == before:
            sources[name] = settings
        if live and name in sources:
            decoder.require_files(sources[name], place)
            for key, text, warning in sources[name].remarks():
                decoder.problems.append(Problem((*place, key), text, warning))
    return sources, protocols
