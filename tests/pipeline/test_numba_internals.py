"""Run these before raising Numba's bound in pyproject.toml."""

import copy
import sys
from typing import Any, NamedTuple

import numba
import numpy as np
import pytest
from numba.core import codegen, compiler, lowering, registry, typed_passes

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
        (codegen.JITCodeLibrary, "finalize add_ir_module _optimize_final_module"),
        (lowering.Lower, "lower_block lower_binop lower_call lower_expr lower_getitem"),
        (lowering.Lower, "lower_setitem storevar alloca _cast_var"),
        (typed_passes.NativeLowering, "lowering_class"),
        (typed_passes.PreLowerStripPhis, "_strip_phi_nodes"),
        (registry.cpu_target.typing_context, "resolve_function_type"),
        (compiler.Flags, "no_compile no_cpython_wrapper no_cfunc_wrapper nrt"),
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


def indexing(grid, records, at):
    grid[at, 1] = grid[-1, at] + len(grid)
    records[at].table[at, -2] = grid[0, 1]
    return records[-1].table[1, 1] + records[0].table[at][0] + grid[at][1]


def ranges(grid, records, at):
    total = 0
    for k in range(len(grid) - 1, at, -2):
        for j in range(k):
            total = 3 * total + j
    for k in range(at, 7, 3):
        total = 2 * total + k
    for _ in range(5, at):
        total = -1
    return total


def arithmetic(grid, records, at):
    small, unknown = grid[1, 1], np.nan
    first = max(small, unknown) + min(at, 2.5, small) + max(at > 0, 0)
    return first + at**2 + small**2 + small**3 + (min(unknown, small) != small)


@pytest.mark.parametrize("function", [indexing, ranges, arithmetic])
@pytest.mark.parametrize("step", [1, 2])
def test_the_steps_that_we_lower_ourselves_do_as_python_does(monkeypatch, tmp_path, function, step):
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)
    compiled = jit.kernel(function)
    for at in (-2, -1, 0, 1):
        outcomes = []
        for run in (function, compiled):
            grid = np.arange(60.0).reshape(10, 6)[::step, ::step]
            records = np.zeros(3, np.dtype([("flag", "?"), ("table", "f8", (2, 3))], align=True))
            records["table"] = np.arange(18).reshape(3, 2, 3)
            outcomes.append(
                (run(grid, records.view(np.recarray), at), grid.tolist(), records["table"].tolist())
            )
        assert outcomes[0] == outcomes[1]


def test_a_copy_points_to_the_copied_arrays():
    twin = copy.deepcopy(Pinned(Inner(np.zeros(2), 1.0)))
    assert twin._table[0] == twin.parts.records.ctypes.data


def test_a_tuple_is_pinned_again_only_when_it_is_replaced():
    pin, inner = Pins(), Inner(np.zeros(2), 1.0)
    assert pin(inner) is pin(inner)
    assert pin(inner._replace(scale=2.0)).parts.scale == 2


def test_a_change_to_a_table_alone_gets_a_new_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(jit, "__file__", str(tmp_path / "jit.py"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    folders = set()
    for rows in ("(1, 2)", "(2, 1)"):
        (tmp_path / "table.py").write_text(f"ROWS = {rows}")
        folders.add(jit.cache_folder.__wrapped__())
    assert len(folders) == 2
