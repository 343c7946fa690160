"""The config reference, from the types: `python -m agent.config.reference > docs/config.md`."""

import json
from collections.abc import Iterator
from inspect import getdoc

from msgspec import NODEFAULT, Struct, inspect

from agent.config.assets import LONGEST_NAME
from agent.config.kinds import bare, in_words, kind_of
from agent.config.syntax import LARGEST_CONFIG
from agent.config.tables import AssetKeys, SourceKey, Tables
from connectors.protocols import PROTOCOLS
from connectors.secrets import Secret
from pipeline.spec import MOST_TAGS, AssetSpec, TagSpec

_INTRODUCTION = f"""\
# Config reference

<!-- Generated: python -m agent.config.reference > docs/config.md -->

The config is one TOML file. [Describe a plant](describe-a-plant.md) shows how to write one.

- `tagwarden check -c config.toml` lists every problem with its line, and exits with status 2 if
  there is one. An unknown key is a problem. `--connect` also reads every tag and tries the broker.
- `fit` and `validate` need only `[assets]`, and ignore addresses.
- A relative path starts from the config's folder. Times are in seconds.
- Put quotes around a name that holds more than letters, digits, `-` and `_`: `"FIC101.PV"`.
- The file may be in UTF-8, UTF-16 or Windows-1252, with any line ends.
- Limits: {LARGEST_CONFIG >> 20} MB, {MOST_TAGS:,} tags in an asset, {LONGEST_NAME} characters \
in a name.
"""
_ASSET = "assets.NAME"


def reference() -> str:
    return "\n".join([_INTRODUCTION, *_sections()])


def _sections() -> Iterator[str]:
    yield from _section("Top level", "", Tables, summary="")
    for protocol in PROTOCOLS:
        yield from _section(f"`[sources.NAME]` for {protocol.name}", "", protocol.settings)
    yield from _section(f"`[{_ASSET}]`", _ASSET, AssetSpec, AssetKeys)
    summary = "Each tag is one table, which also holds the address keys of its source's protocol."
    yield from _section(f"`[{_ASSET}.tags.NAME]`", "", TagSpec, SourceKey, summary=summary)
    for protocol in PROTOCOLS:
        yield from _section(f"A tag's {protocol.name} address", "", protocol.address)
    yield from _section("A secret", "", Secret)


def _section(
    title: str, path: str, *structs: type[Struct], summary: str | None = None
) -> Iterator[str]:
    rows, nested = [], []
    for field in (field for struct in structs for field in _fields(struct)):
        inner = _inner_table(field)
        if inner is None:
            rows.append(_row(field))
        elif inner[1] is not TagSpec:
            nested.append((f"{path}.{inner[0]}".lstrip("."), inner[1], field.default is None))
    yield f"## {title}\n"
    if summary := getdoc(structs[0]) if summary is None else summary:
        yield f"{summary}\n"
    yield "\n".join(["| Key | Takes | Default | Meaning |", "|---|---|---|---|", *rows, ""])
    for name, struct, optional in nested:
        yield from _section(f"`[{name}]`{' (off if left out)' if optional else ''}", name, struct)


def _fields(struct: type[Struct]) -> tuple[inspect.Field, ...]:
    kind = kind_of(struct)
    assert isinstance(kind, inspect.StructType)
    return kind.fields


def _inner_table(field: inspect.Field) -> tuple[str, type[Struct]] | None:
    name, kind = field.encode_name, bare(field.type)
    if isinstance(kind, inspect.DictType):
        name, kind = f"{name}.NAME", bare(kind.value_type)
    if isinstance(kind, inspect.StructType) and kind.cls is not Secret:
        return name, kind.cls
    return None


def _row(field: inspect.Field) -> str:
    if field.required:
        default = "required"
    elif field.default in (None, NODEFAULT, "", ()):
        default = ""
    else:
        default = f"`{json.dumps(field.default, default=str)}`"
    takes = in_words(field.type).replace("secret", "[secret](#a-secret)")
    meaning = _description(field.type).replace("|", "\\|").replace("<", "&lt;")
    return f"| `{field.encode_name}` | {takes} | {default} | {meaning} |"


def _description(kind: inspect.Type) -> str:
    if isinstance(kind, inspect.UnionType):
        return "".join(map(_description, kind.types))
    if isinstance(kind, inspect.Metadata):
        return str((kind.extra_json_schema or {}).get("description", ""))
    return ""


if __name__ == "__main__":
    print(reference(), end="")
