"""Compile kernels with Numba: once each, and into a cache that can't go stale."""

import functools
import gc
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.np.linalg
from numba.core import codegen, compiler, registry
from numba.core.types import Any as AnyType
from numba.core.types.functions import Function as FunctionType
from numba.core.types.misc import VarArg, unliteral
from numba.core.typing import templates
from numba.extending import lower_builtin

# Numba imports scipy.linalg only to learn whether BLAS is there. No kernel uses it: 15 MB saved.
numba.np.linalg.ensure_blas = lambda: None

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a per-sample recursion, for Python and for other kernels to call by position.

    Kernels can't allocate: with reference counting off, passing arrays between them is free.
    """
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _cache_folder()
    try:
        options = {"cache": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
        compiled = numba.njit(**options)(function)
    finally:
        numba.config.CACHE_DIR = usual

    @functools.wraps(function)
    def entry(*arguments: Any) -> Any:
        return compiled(*arguments) if compiled.overloads else _first_call(compiled, arguments)

    _offer_to_kernels(entry, function)
    return cast(Function, entry)


def _first_call(compiled: Any, arguments: tuple[Any, ...]) -> Any:
    """Compiling makes millions of lasting objects, and sweeping them often costs a tenth more."""
    usual = gc.get_threshold()
    gc.set_threshold(100_000, *usual[1:])
    try:
        return compiled(*arguments)
    finally:
        gc.set_threshold(*usual)


@functools.cache
def _cache_folder() -> str:
    """Name the folder after all kernel sources, since Numba misses a change in a called file."""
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


class _LinkOnly(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is optimised and assembled only as part of the kernel that Python calls.

    By default Numba does both again at every level of the call tree, which takes minutes for
    the row loop. This leans on Numba's internals, so pyproject.toml bounds its version.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _offer_to_kernels(entry: Callable[..., Any], function: Callable[..., Any]) -> None:
    @functools.cache
    def compile_for(arguments: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.no_rewrites = True  # they serve array expressions, which kernels don't use
        flags.error_model, flags.nrt = "numpy", False
        typing, target = registry.cpu_target.typing_context, registry.cpu_target.target_context
        library = _LinkOnly(target.codegen(), function.__name__)
        return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)

    class Typing(templates.AbstractTemplate):  # type: ignore[misc]
        key = entry

        def generic(self, arguments: tuple[Any, ...], _: Any) -> Any:
            return compile_for(tuple(map(unliteral, arguments))).signature

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        callee = compile_for(signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, callee.signature, arguments)

    templates.infer_global(entry, FunctionType(Typing))
    lower_builtin(entry, VarArg(AnyType))(call)
