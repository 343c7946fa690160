"""Have the kernels that some assets need compiled before those assets are run."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, suppress
from typing import NamedTuple

import numpy as np

from agent.terminal import progress_bar
from pipeline import jit
from pipeline.engine import Pipeline, warm_up
from pipeline.reconciliation.system import is_solved
from pipeline.screening import Screening
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block
from pipeline.witnesses.balances.settings import BalanceSettings
from pipeline.witnesses.physics.settings import BUILT_IN, PhysicsSettings


class Group(NamedTuple):
    """Kernels that are compiled together, by running a small asset that uses them all."""

    needed: Callable[[AssetSpec], object]
    specimen: AssetSpec


_TAGS = dict.fromkeys("abc", TagSpec(sigma=1))
_SUM = ("a = b + c",)
_BOILER = {tag: TagSpec(sigma=1) for tags in BUILT_IN["drum_boiler"] for tag in tags}
GROUPS = {
    "core": Group(lambda spec: True, AssetSpec(tags=_TAGS, balances=_SUM)),
    "ensemble": Group(
        lambda spec: spec.reconciliation.test != "measurement",
        AssetSpec(tags=_TAGS, balances=_SUM, reconciliation=BalanceSettings(test="evolved")),
    ),
    "equations": Group(is_solved, AssetSpec(tags=_TAGS, balances=("t_sat(a) = 100 * b * c",))),
    "physics": Group(
        lambda spec: spec.physics,
        AssetSpec(tags=_BOILER, physics=PhysicsSettings(model="drum_boiler")),
    ),
}

_loaded: set[str] = set()


class _NotCached(Exception):
    pass


def groups_for(specs: Iterable[AssetSpec]) -> set[str]:
    return {name for spec in specs for name, group in GROUPS.items() if group.needed(spec)}


def load(groups: Iterable[str]) -> None:
    """From the cache, or else by compiling."""
    for name in sorted(set(groups) - _loaded):
        warm_up(GROUPS[name].specimen)
        _loaded.add(name)


def load_cached(groups: set[str]) -> set[str]:
    """Give those that would have to be compiled."""

    def refuse(_: float) -> None:
        raise _NotCached

    for name in groups:
        with suppress(_NotCached), jit.on_compiling(refuse):
            load([name])
    return groups - _loaded


def load_screen() -> None:
    """The one kernel that is needed before all others. It compiles in a second or two."""
    Screening(Pipeline(AssetSpec(tags=_TAGS))).process(Block.of(np.zeros(1), np.ones((1, 3))))


def load_with_progress(groups: set[str]) -> None:
    if missing := load_cached(groups):
        label = "Compiling the kernels, once for each version"
        with progress_bar(label, aloud=True) as progress, jit.on_compiling(progress):
            load(missing)


def compile_then_show(
    label: str, specs: Iterable[AssetSpec]
) -> AbstractContextManager[Callable[[float], None]]:
    """Give the bar for work on these assets. Workers then find the kernels in the cache."""
    load_with_progress(groups_for(specs))
    return progress_bar(label)
