"""The model file: what `fit` learned of each asset, with the spec that it learned it under."""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from agent import storage
from pipeline.errors import UserError
from pipeline.spec import AssetSpec
from pipeline.types import Arrays

FORMAT = storage.Format("model", 1)
MOST_VALUES = 20_000_000  # of one asset, since it is learned in memory
MOST_ROWS = 1_000_000


class Learned(NamedTuple):
    spec: AssetSpec
    arrays: Arrays


Model = dict[str, Learned]


class _Document(Struct):
    assets: dict[str, AssetSpec]


def save_model(path: Path, model: Model) -> None:
    arrays = {
        f"{number}/{key}": array
        for number, learned in enumerate(model.values())
        for key, array in learned.arrays.items()
    }
    document = _Document({name: _without_code(each.spec) for name, each in model.items()})
    storage.save(path, FORMAT, document, arrays)


def load_model(path: Path) -> Model:
    try:
        document, arrays = storage.load(path, FORMAT, _Document)
    except OSError as error:
        message = f"Can't read the model {path}: {error.strerror}. Make one with `tagwarden fit`."
        raise UserError(message) from error
    except storage.DamagedFile as error:
        raise UserError(f"{error} Make it again with `tagwarden fit`.") from error
    learned = [Learned(_without_code(spec), {}) for spec in document.assets.values()]
    for name, array in arrays.items():
        number, _, key = name.partition("/")
        learned[int(number)].arrays[key] = array
    return dict(zip(document.assets, learned, strict=True))


def _without_code(spec: AssetSpec) -> AssetSpec:
    """A user's own physics is Python. Only a config may have it run, never a model file."""
    return replace(spec, physics=None) if spec.physics and spec.physics.file else spec


def arrays_for(model: Model, asset: str, tags: Collection[str]) -> Arrays | None:
    """Give what was learned under an asset's name, or else by the one that has most of its tags."""

    def shared(learned: Learned) -> int:
        return sum(tag in learned.spec.tags for tag in tags)

    if asset in model and shared(model[asset]):
        return model[asset].arrays
    # Two boilers may name their tags alike, and one must not be given the other's model.
    fitting = [learned for learned in model.values() if shared(learned) > len(tags) / 2]
    return fitting[0].arrays if len(fitting) == 1 else None
