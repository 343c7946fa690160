"""Decide which assets a file feeds, and from which of its columns."""

import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from agent.config import Asset, Config
from agent.config.assets import HOW_TO_SPLIT
from agent.config.problems import nearest
from agent.replay.model import Model, arrays_for
from connectors.history.account import some
from connectors.history.reader import History
from pipeline.errors import UserError
from pipeline.spec import MOST_TAGS, AssetSpec, TagSpec
from pipeline.types import Arrays, Block, Indices, Quality

WHOLE_FILE = "plant"  # the asset that a file's tags form when nothing else claims them
ABSENT = -1


class Part(NamedTuple):
    """One asset's share of a file."""

    name: str
    asset: Asset
    columns: Indices  # for each tag, or ABSENT
    labels: list[str]  # what the results call each tag
    learned: Arrays | None = None

    @property
    def present(self) -> list[str]:
        return [self.labels[each] for each in np.flatnonzero(self.columns != ABSENT)]

    @property
    def absent(self) -> list[str]:
        return [self.labels[each] for each in np.flatnonzero(self.columns == ABSENT)]


def select(block: Block, columns: Indices) -> Block:
    values, quality = block.values.take(columns, axis=1), block.quality.take(columns, axis=1)
    values[:, columns == ABSENT], quality[:, columns == ABSENT] = np.nan, Quality.OFFLINE
    return Block(block.time, values, quality)


def plan(history: History, config: Config | None, model: Model | None) -> list[Part]:
    """Adds to the history's account what was left out."""
    if config:
        parts = _from_config(history, config)
        parts = _with_model(history, parts, model) if model else parts
    elif model:
        parts = _from_model(history, model)
    else:
        parts = [_unclaimed(history, WHOLE_FILE, list(range(len(history.tags))))]
    uses = Counter(label for part in parts for label in part.labels)
    for part in parts:
        part.labels[:] = [f"{part.name}/{tag}" if uses[tag] > 1 else tag for tag in part.labels]
    return parts


class _Matcher:
    """Finds a tag's column as `asset/tag`, `asset.tag` or `tag`; failing that, in any case."""

    def __init__(self, columns: list[str]) -> None:
        self._names = columns
        self._exact = {name: column for column, name in enumerate(columns)}
        self._loose: dict[str, int] = {}
        for column, name in enumerate(map(_folded, columns)):
            self._loose[name] = ABSENT if name in self._loose else column

    def match(self, name: str, asset: Asset) -> Part:
        found = [self._find(name, tag, asset) for tag in asset.spec.tags]
        columns = np.array([column for column, _ in found], np.int64)
        return Part(name, asset, columns, [label for _, label in found])

    def _find(self, name: str, tag: str, asset: Asset) -> tuple[int, str]:
        forms = f"{name}/{tag}", f"{name}.{tag}", tag
        for form in forms:
            if form in self._exact:
                return self._exact[form], form
        for form in forms:
            column = self._loose.get(_folded(form), ABSENT)
            if column != ABSENT and self._names[column] not in asset.spec.tags:
                return column, form
        return ABSENT, tag


def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def _matched(history: History, assets: dict[str, Asset], origin: str) -> list[Part]:
    matcher = _Matcher(history.tags)
    parts = [matcher.match(name, asset) for name, asset in assets.items()]
    found = [part for part in parts if part.present]
    if not found:
        raise UserError(
            f"none of the {origin}'s tags ({some(parts[0].labels)}) is among the file's "
            f"({some(history.tags)}). Columns are matched to tags by name."
        )
    idle = [part.name for part in parts if not part.present]
    history.account.skip("assets with no tag in the file", len(idle), some(idle))
    return found


def _spare_columns(history: History, parts: list[Part]) -> list[int]:
    used = np.concatenate([part.columns for part in parts])
    return list(np.setdiff1d(np.arange(len(history.tags)), used).tolist())


def _from_config(history: History, config: Config) -> list[Part]:
    parts = _matched(history, config.assets, "config")
    spare = [history.tags[column] for column in _spare_columns(history, parts)]
    absent = [(part.name, tag) for part in parts for tag in part.absent]
    if absent:
        lines = [f"assets.{name}: {tag!r}{_suggestion(tag, spare)}" for name, tag in absent[:20]]
        raise UserError(
            f"the file has no column for {len(absent):,} of the config's tags. Export them too, "
            "or rename or remove them:\n  " + "\n  ".join(lines)
        )
    history.account.skip("tags that are not in the config", len(spare), some(spare))
    return [_described(history, part) for part in parts]


def _suggestion(tag: str, spare: list[str]) -> str:
    near = nearest(tag, spare[:5000])
    return f"; did you mean {near!r}?" if near else ""


def _described(history: History, part: Part) -> Part:
    """Take from the file the units and descriptions that the config leaves out."""
    spec = part.asset.spec
    tags = {
        name: replace(
            tag,
            unit=tag.unit or history.units[column],
            description=tag.description or history.descriptions[column],
        )
        for (name, tag), column in zip(spec.tags.items(), part.columns, strict=True)
    }
    return part._replace(asset=replace(part.asset, spec=replace(spec, tags=tags)))


def _with_model(history: History, parts: list[Part], model: Model) -> list[Part]:
    parts = [
        part._replace(learned=arrays_for(model, part.name, part.asset.spec.tags)) for part in parts
    ]
    fresh = [part.name for part in parts if part.learned is None]
    if len(fresh) == len(parts):
        raise UserError(
            f"the model ({some(list(model))}) fits none of the config's assets ({some(fresh)}). "
            "Run `tagwarden fit` with this config."
        )
    if fresh:
        history.account.note(f"not in the model, so learned as it goes: {some(fresh)}")
    return parts


def _from_model(history: History, model: Model) -> list[Part]:
    assets = {name: Asset(spec=learned.spec) for name, learned in model.items()}
    parts = [
        part._replace(learned=model[part.name].arrays)
        for part in _matched(history, assets, "model")
    ]
    absent = [tag for part in parts for tag in part.absent]
    history.account.skip("tags of the model that are not in the file", len(absent), some(absent))
    if spare := _spare_columns(history, parts):
        name = "other"
        while name in model:
            name += "_"
        parts.append(_unclaimed(history, name, spare))
        history.account.note(f"not in the model, so learned as it goes: {some(parts[-1].labels)}")
    return parts


def _unclaimed(history: History, name: str, columns: list[int]) -> Part:
    if len(columns) > MOST_TAGS:
        raise UserError(
            f"{len(columns):,} tags would form one asset, and {HOW_TO_SPLIT}. Give that config "
            "with -c."
        )
    tags = {
        history.tags[column]: TagSpec(
            unit=history.units[column], description=history.descriptions[column]
        )
        for column in columns
    }
    return Part(name, Asset(spec=AssetSpec(tags=tags)), np.array(columns, np.int64), list(tags))
