"""All that leans on Numba's internals, and why pyproject.toml bounds its version.

It is all for speed. Before raising the bound, run tests/pipeline/test_numba_internals.py.
"""

import functools
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
import numba.np.linalg
from numba.core import codegen, compiler, registry
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types import Any as AnyType
from numba.core.types.functions import Function as FunctionType
from numba.core.types.misc import VarArg, unliteral
from numba.core.typing import templates
from numba.extending import lower_builtin

Plain = Callable[..., Any]

# Numba imports scipy.linalg only to learn whether BLAS is there. No kernel uses it: 15 MB saved.
numba.np.linalg.ensure_blas = lambda: None


def dispatcher(function: Plain, cache: Path) -> Any:
    """What Python calls. It counts no references, and keeps its code in that folder."""
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache)
    try:
        options = {"cache": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
        return numba.njit(**options)(function)
    finally:
        numba.config.CACHE_DIR = usual


@contextmanager
def compiling_quickly() -> Iterator[None]:
    """Numba would type `a + b` afresh wherever it stands, and Python would keep sweeping the
    millions of lasting objects that compiling makes."""
    typing = registry.cpu_target.typing_context
    with global_compiler_lock:
        resolve, threshold = typing.resolve_function_type, gc.get_threshold()
        known = functools.cache(lambda function, arguments: resolve(function, arguments, {}))

        def recall(function: Any, arguments: Any, keywords: Any) -> Any:
            if keywords or not all(isinstance(each, numba.types.Type) for each in arguments):
                return resolve(function, arguments, keywords)
            return known(function, tuple(arguments))

        typing.resolve_function_type = recall
        gc.set_threshold(100_000, *threshold[1:])
        try:
            yield
        finally:
            typing.resolve_function_type = resolve
            gc.set_threshold(*threshold)


class _LinkOnly(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is linked, optimised and assembled only as part of the kernel that Python calls.

    By default Numba does all three again at every level of the call tree, which takes minutes for
    the row loop.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def with_callees(self) -> list[Any]:
        """Callers come first, since the linker drops what nothing has asked for yet."""
        return [self, *dict.fromkeys(self._linking_libraries)]


def offer_to_kernels(entry: Plain, function: Plain, announce: Callable[[Plain], None]) -> None:
    """Let a kernel that calls `entry` link to `function`, which is announced as it is compiled."""

    @functools.cache
    def compile_for(arguments: tuple[Any, ...]) -> Any:
        announce(function)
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
        context.add_linking_libs(callee.library.with_callees())
        return context.call_internal(builder, callee.fndesc, callee.signature, arguments)

    templates.infer_global(entry, FunctionType(Typing))
    lower_builtin(entry, VarArg(AnyType))(call)
