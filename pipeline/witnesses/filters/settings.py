"""A tag that follows another, by dynamics that are learned."""

from collections.abc import Collection, Iterator, Mapping
from typing import Annotated

from msgspec import Meta, Struct

MOST_FILTERS = 50


class FilterSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A Kalman filter on a learned ARMA model from one tag to another."""

    input: Annotated[str, Meta(description="The tag that leads, such as a pressure.")]
    output: Annotated[str, Meta(description="The tag that follows, such as a temperature.")]
    unity_gain: Annotated[
        bool, Meta(description="They are equal at rest, as flows are. This is DREDGE.")
    ] = False


def filter_problems(filters: Mapping[str, FilterSettings], tags: Collection[str]) -> Iterator[str]:
    """Each line starts with its key."""
    if len(filters) > MOST_FILTERS:
        yield f"filters: an asset may have {MOST_FILTERS} at most; split it"
    taken = set()
    for name, each in filters.items():
        for key, tag in (("input", each.input), ("output", each.output)):
            if tag not in tags:
                yield f'filters.{name}.{key}: "{tag}" is not a tag; add it under tags'
            elif tag in taken:
                yield f'filters.{name}.{key}: "{tag}" is in a filter already; use each tag once'
            taken.add(tag)
