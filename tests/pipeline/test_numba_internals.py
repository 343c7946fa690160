"""Run these before raising Numba's bound in pyproject.toml."""

import copy
import sys
from typing import Any, NamedTuple

import numba
import numpy as np
import pytest
from numba.core import codegen, compiler, registry

from pipeline import jit
from pipeline.pinning import Pinned, Pins

TRIED = "0.68"
RECORD = np.dtype([("flag", "?"), ("size", "f8")], align=True)


class Inner(NamedTuple):
    records: Any
    scale: float


class Outer(NamedTuple):
    grid: Any
    pair: Any
    count: int
    wanted: bool


def test_this_numba_has_been_tried():
    assert numba.__version__.startswith(f"{TRIED}."), (
        f"pipeline/numba_internals.py and pinning.py were tried with Numba {TRIED}. If the other "
        "tests here pass, and benchmarks.live.speed's start is no slower, raise TRIED."
    )


@pytest.mark.parametrize(
    ("owner", "names"),
    [
        (codegen.JITCodeLibrary, "finalize _optimize_functions"),
        (registry.cpu_target.typing_context, "resolve_function_type"),
        (compiler.Flags, "no_compile no_cpython_wrapper no_cfunc_wrapper no_rewrites nrt"),
        (numba.config, "CACHE_DIR"),
    ],
)
def test_what_we_override_is_still_there(owner, names):
    gone = [name for name in names.split() if not hasattr(owner, name)]
    assert not gone, f"Numba no longer has {gone}: mend pipeline/numba_internals.py"


def test_kernels_link_read_pinned_arrays_and_are_cached(monkeypatch, tmp_path):
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)

    def grow(inner, by):
        inner.records[1].size += inner.scale * by

    def total(outer):
        inner, offset = outer.pair
        _grow(inner, outer.grid[1, 2] + outer.count)  # noqa: F821
        return outer.grid.size + offset if outer.wanted else -1

    monkeypatch.setattr(sys.modules[__name__], "_grow", jit.kernel(grow), raising=False)
    inner, shares = Inner(np.zeros(2, RECORD), 0.5), []
    pinned = Pinned(Outer(np.arange(24.0).reshape(4, 6)[::2, ::2], (inner, 100), 4, True))
    with jit.on_compiling(shares.append):
        assert jit.kernel(total)(pinned) == 106
        assert len(shares) == 2
        assert jit.kernel(total)(pinned) == 106
        assert len(shares) == 2, "the second was compiled, and not loaded from the cache"
    assert inner.records["size"].tolist() == [0, 20]


def test_a_copy_points_to_the_copied_arrays():
    twin = copy.deepcopy(Pinned(Inner(np.zeros(2), 1.0)))
    assert twin._table[0] == twin.parts.records.ctypes.data


def test_a_tuple_is_pinned_again_only_when_it_is_replaced():
    pin, inner = Pins(), Inner(np.zeros(2), 1.0)
    assert pin(inner) is pin(inner)
    assert pin(inner._replace(scale=2.0)).parts.scale == 2
