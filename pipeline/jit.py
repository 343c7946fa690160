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

_watcher: ContextVar[Callable[[float], None]] = ContextVar("watcher", default=lambda share: None)
_begun: dict[Callable[..., Any], bool] = {}  # every kernel, and whether its compile has begun


def kernel(function: Function) -> Function:
    """Compile a per-sample recursion, for Python and for other kernels to call by position.

    Kernels can't allocate: with reference counting off, passing arrays between them is free.
    Nor can they raise, hold closures or comprehensions, or use `:=` in the test of a `while`: the
    passes for those are left out.
    """
    compiled = numba_internals.dispatcher(function, cache_folder())

    @functools.wraps(function)
    def entry(*arguments: Any) -> Any:
        if compiled.overloads:
            return compiled(*arguments)
        with numba_internals.compiling_quickly():
            return compiled(*arguments)

    _begun[function] = False
    numba_internals.offer_to_kernels(entry, function, _begin)
    return cast(Function, entry)


@contextmanager
def on_compiling(watcher: Callable[[float], None]) -> Iterator[None]:
    """Before this thread compiles a kernel, tell the watcher what share of all is done.

    A watcher that raises prevents the compile.
    """
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def _begin(function: Callable[..., Any]) -> None:
    _watcher.get()(sum(_begun.values()) / len(_begun))
    _begun[function] = True


class _CacheMisses(event.Listener):  # type: ignore[misc]
    def on_start(self, miss: Any) -> None:
        if (function := miss.data["dispatcher"].py_func) in _begun:
            _begin(function)

    def on_end(self, miss: Any) -> None:
        pass


event.register("numba:compile", _CacheMisses())


@functools.cache
def cache_folder() -> Path:
    """Name the folder after every source: Numba misses a change in a callee or a constant."""
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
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
