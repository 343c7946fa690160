"""Compile kernels with Numba: once each, and into a cache that can't go stale."""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from pipeline import numba_internals

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL_SOURCE = (b"@kernel", b"np.dtype(", b"IntEnum", b"import numba")
_cached_only = ContextVar("cached_only", default=False)


class NotCompiled(Exception):
    """A kernel is not in the cache, and `cached_only` forbids compiling it."""


def kernel(function: Function) -> Function:
    """Compile a per-sample recursion, for Python and for other kernels to call by position.

    Kernels can't allocate: with reference counting off, passing arrays between them is free.
    """
    compiled = numba_internals.dispatcher(function, cache_folder())

    @functools.wraps(function)
    def entry(*arguments: Any) -> Any:
        if compiled.overloads:
            return compiled(*arguments)
        with numba_internals.compiling_quickly():
            return compiled(*arguments)

    numba_internals.offer_to_kernels(entry, function)
    return cast(Function, entry)


@contextmanager
def cached_only() -> Iterator[None]:
    """In this thread, a kernel that would have to be compiled raises `NotCompiled`."""
    token = _cached_only.set(True)
    try:
        yield
    finally:
        _cached_only.reset(token)


class _Gate(event.Listener):  # type: ignore[misc]
    def on_start(self, compile: Any) -> None:
        # Numba also compiles helpers of its own as it loads, and never caches those.
        if _cached_only.get() and (dispatcher := compile.data["dispatcher"]).stats.cache_path:
            raise NotCompiled(dispatcher.py_func.__qualname__)

    def on_end(self, compile: Any) -> None:
        pass


event.register("numba:compile", _Gate())


@functools.cache
def cache_folder() -> Path:
    """Name the folder after all kernel sources, since Numba misses a change in a called file."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if any(mark in source for mark in _KERNEL_SOURCE):
            digest.update(source)
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    root = os.environ.get("NUMBA_CACHE_DIR") or Path(home, "tagwarden")
    folder = Path(root, digest.hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="tagwarden-"), folder.name)
        folder.mkdir()
    return folder
