"""Have the kernels that some assets need compiled before those assets are run."""

from collections.abc import Callable, Hashable, Iterable
from contextlib import AbstractContextManager, suppress

import numpy as np

from agent.terminal import progress_bar
from pipeline import jit
from pipeline.engine import Pipeline, warm_up
from pipeline.reconciliation.system import is_linear, is_solved
from pipeline.screening import Screening
from pipeline.spec import AssetSpec, TagSpec
from pipeline.types import Block
from pipeline.witnesses.balances.settings import BalanceSettings
from pipeline.witnesses.filters.settings import FilterSettings
from pipeline.witnesses.physics.settings import BUILT_IN, PhysicsSettings

_TAGS = dict.fromkeys("abc", TagSpec(sigma=1))
_BOILER = {tag: TagSpec(sigma=1) for tags in BUILT_IN["drum_boiler"] for tag in tags}
# Between them, these use every kernel that a running agent can.
EVERY_KIND = (
    AssetSpec(tags=_TAGS, balances=("a = b + c",)),
    AssetSpec(tags=_TAGS, balances=("a = b + c",), reconciliation=BalanceSettings(test="evolved")),
    AssetSpec(tags=_TAGS, balances=("a * a = b * c + 1",)),
    AssetSpec(tags=_TAGS, filters={"lag": FilterSettings(input="a", output="b")}),
    AssetSpec(tags=_BOILER, physics=PhysicsSettings(model="drum_boiler")),
)

_loaded: set[Hashable] = set()  # the kinds of asset whose kernels this process has


class _NotCached(Exception):
    pass


def kind_of(spec: AssetSpec) -> Hashable:
    """Assets of one kind use the same kernels."""
    balances = bool(spec.balances), is_linear(spec), is_solved(spec), spec.reconciliation.test
    return balances, bool(spec.filters), spec.physics and (spec.physics.model, spec.physics.method)


def one_of_each_kind(specs: Iterable[AssetSpec]) -> list[AssetSpec]:
    """The smallest will do."""
    by_size = sorted(specs, key=lambda spec: -len(spec.tags))
    return list({kind_of(spec): spec for spec in by_size}.values())


def load_screen() -> None:
    """The one kernel that is needed before all others. It compiles in a second or two."""
    Screening(Pipeline(AssetSpec(tags=_TAGS))).process(Block.of(np.zeros(1), np.ones((1, 3))))


def load_from_cache(spec: AssetSpec) -> bool:
    """False, at once, if a kernel would have to be compiled."""

    def refuse(_: float) -> None:
        raise _NotCached

    if (kind := kind_of(spec)) not in _loaded:
        with suppress(_NotCached), jit.on_compiling(refuse):
            warm_up(spec)
            _loaded.add(kind)
    return kind in _loaded


def compile_kernels(specs: Iterable[AssetSpec]) -> None:
    """Compile what the cache lacks, and show the progress."""
    missing = [spec for spec in one_of_each_kind(specs) if not load_from_cache(spec)]
    if missing:
        label = "Compiling the kernels, once for each version"
        with progress_bar(label, aloud=True) as progress, jit.on_compiling(progress):
            for spec in missing:
                warm_up(spec)


def compile_then_show(
    label: str, specs: Iterable[AssetSpec]
) -> AbstractContextManager[Callable[[float], None]]:
    """Give the bar for work on these assets. Workers then find the kernels in the cache."""
    compile_kernels(specs)
    return progress_bar(label)
