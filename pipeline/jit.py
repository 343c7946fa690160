"""Compile kernels with Numba, into a cache that can't go stale."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _cache_folder() -> str:
    """Name the folder after all kernel sources: Numba misses a change in a called file."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"@kernel" in source or b"np.dtype(" in source or b"IntEnum" in source:
            digest.update(source)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    root = os.environ.get("NUMBA_CACHE_DIR") or Path(home, "tagwarden")
    folder = Path(root, digest.hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return tempfile.mkdtemp(prefix="tagwarden-")
    return str(folder)


_CACHE = _cache_folder()


def kernel(function: Function) -> Function:
    """Compile a per-sample recursion.

    Kernels can't allocate: with reference counting off, passing arrays between them is free.
    """
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
    try:
        options = {"cache": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
        return cast(Function, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_DIR = usual
