"""Say in words what a key takes, for error messages and the reference alike."""

import json
from functools import cache
from pathlib import Path
from typing import Any

from msgspec import inspect

from connectors.secrets import Secret


def bare(kind: inspect.Type) -> inspect.Type:
    """Strip a type of its description, and of None, which TOML can't write."""
    if isinstance(kind, inspect.Metadata):
        return bare(kind.type)
    if isinstance(kind, inspect.UnionType):
        members = [each for each in kind.types if not isinstance(each, inspect.NoneType)]
        return bare(members[0]) if len(members) == 1 else inspect.UnionType(tuple(members))
    return kind


@cache
def kind_of(annotation: Any) -> inspect.Type:
    return bare(inspect.type_info(annotation))


def in_words(kind: inspect.Type) -> str:
    match kind := bare(kind):
        case inspect.BoolType():
            return "true or false"
        case inspect.IntType() | inspect.FloatType():
            return ("whole number" if isinstance(kind, inspect.IntType) else "number") + _range(
                kind
            )
        case inspect.StrType():
            return "text" + _text_limits(kind)
        case inspect.CustomType(cls=cls) if cls is Path:
            return "path"
        case inspect.LiteralType(values=values):
            return _either([json.dumps(each) for each in values])
        case inspect.UnionType(types=members):
            return _either([in_words(each) for each in members])
        case inspect.TupleType(item_types=items):
            return f"[{', '.join(in_words(each) for each in items)}]"
        case inspect.CollectionType(item_type=item):
            return f"list of {in_words(item)}"
        case inspect.StructType(cls=cls) if cls is Secret:
            return "secret"
        case inspect.DictType(value_type=value) if not isinstance(bare(value), inspect.StructType):
            return f"table of {in_words(value)}"
    return "table"


def _either(choices: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(choices[:-1]), choices[-1]]))


def _range(kind: inspect.IntType | inspect.FloatType) -> str:
    if kind.ge is not None and kind.le is not None:
        return f" from {kind.ge:.10g} to {kind.le:.10g}"
    limits = {"above": kind.gt, "from": kind.ge, "below": kind.lt, "up to": kind.le}
    stated = [f" {word} {limit:.10g}" for word, limit in limits.items() if limit is not None]
    return " and".join(stated)


def _text_limits(kind: inspect.StrType) -> str:
    if kind.max_length is None:
        return ""
    return f" of {kind.min_length or 1} to {kind.max_length} characters"
