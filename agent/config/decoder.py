"""Turn TOML tables into settings, and go on past each mistake so that all are reported."""

import json
from collections.abc import Collection
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, TypeVar, get_args

import msgspec
from msgspec import Struct, inspect

from agent.config.kinds import in_words, kind_of
from agent.config.problems import Place, Problem, nearest
from agent.config.syntax import NotFinite
from connectors.secrets import Secret

Settings = TypeVar("Settings", bound=Struct)
Table = dict[str, Any]


@cache
def keys_of(*structs: type[Struct]) -> frozenset[str]:
    return frozenset(key for struct in structs for key in struct.__struct_encode_fields__)


@cache
def _fields(struct: type[Struct]) -> tuple[msgspec.structs.FieldInfo, ...]:
    return msgspec.structs.fields(struct)


class Decoder:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.problems: list[Problem] = []

    def complain(self, place: Place, text: str) -> None:
        self.problems.append(Problem(place, text))

    def table(self, value: object, place: Place, example: str = "") -> Table | None:
        if isinstance(value, dict):
            return value
        self.complain(place, f"expected a table{example}, not {_shown(value)}")
        return None

    def refuse_unknown(self, table: Table, known: frozenset[str], place: Place) -> None:
        for key in table:
            if key not in known:
                self.complain((*place, key), _unknown(key, known))

    def require_files(self, settings: Struct, place: Place) -> None:
        for key, value in msgspec.structs.asdict(settings).items():
            if isinstance(value, Path) and not key.endswith("_dir") and not value.is_file():
                self.complain((*place, key), f"there is no file {value}")

    def part(self, struct: type[Settings], table: Table, place: Place) -> Settings | None:
        """Decode those keys of a table that `struct` has, leaving out any that are wrong."""
        known = keys_of(struct)
        own = {key: value for key, value in table.items() if key in known}
        try:
            return msgspec.convert(own, struct, dec_hook=self._path)
        except msgspec.ValidationError:
            return self._field_by_field(struct, own, place)

    def _field_by_field(
        self, struct: type[Settings], table: Table, place: Place
    ) -> Settings | None:
        values, complete = {}, True
        for field in _fields(struct):
            key = field.encode_name
            if key in table:
                value = self._value(table[key], field.type, (*place, key))
                if value is not None:
                    values[field.name] = value
            elif field.required:
                self.complain(place, f"the key `{key}` is missing: add it")
            complete &= field.name in values or not field.required
        try:
            return struct(**values) if complete else None
        except ValueError as error:
            self.complain(place, str(error))
            return None

    def _value(self, value: object, annotation: Any, place: Place) -> object:
        try:
            return msgspec.convert(value, annotation, dec_hook=self._path)
        except msgspec.ValidationError:
            kind = kind_of(annotation)
        if isinstance(value, dict) and isinstance(kind, inspect.StructType):
            self.refuse_unknown(value, keys_of(kind.cls), place)
            return self.part(kind.cls, value, place)
        if isinstance(value, dict) and isinstance(kind, inspect.DictType):
            each_type = _value_type(annotation)
            found = {
                key: self._value(each, each_type, (*place, key)) for key, each in value.items()
            }
            return {key: each for key, each in found.items() if each is not None}
        self.complain(place, _mismatch(value, kind))
        return None

    def _path(self, wanted: type, value: object) -> Path:
        if not isinstance(value, str) or not value or "\0" in value:
            raise TypeError("not a path")
        home = value.startswith("~/")
        return Path.home() / value[2:] if home else self.folder / value


def _value_type(annotation: Any) -> Any:
    """Find the X of a `dict[str, X]`, however that is wrapped."""
    first, *rest = get_args(annotation)
    return rest[0] if first is str else _value_type(first)


@lru_cache(maxsize=1024)
def _unknown(key: str, known: Collection[str]) -> str:
    if near := nearest(key, sorted(known)):
        return f"unknown key; did you mean `{near}`?"
    return f"unknown key; the keys here are {', '.join(sorted(known))}"


def _mismatch(value: object, kind: inspect.Type) -> str:
    if isinstance(kind, inspect.StructType) and kind.cls is Secret:
        return 'keep secrets out of the config: write { env = "NAME" } or { file = "PATH" }'
    text = f"expected {in_words(kind)}, not {_shown(value)}"
    if isinstance(value, str):
        match kind:
            case inspect.IntType() | inspect.FloatType() | inspect.BoolType():
                return f"{text}; write it with no quotes or unit"
            case inspect.CollectionType():
                return f"{text}; put it in square brackets"
            case inspect.StrType(pattern=str(pattern)):
                return f"{text}; it must match {pattern}"
    if isinstance(value, int | float) and isinstance(kind, inspect.StrType):
        return f"{text}; put it in quotes"
    return text


def _shown(value: object) -> str:
    if isinstance(value, NotFinite):
        return "inf or nan"
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list) and any(isinstance(each, dict) for each in value):
        return "a list of tables (use single brackets)"
    text = json.dumps(value, ensure_ascii=False, default=_shown_inside)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _shown_inside(value: object) -> str:
    return _shown(value) if isinstance(value, NotFinite) else str(value)
