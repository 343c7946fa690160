"""All that leans on Numba's internals, and why pyproject.toml bounds its version.

It is all for speed. Kernels use a small part of the language, so they need few of Numba's passes,
and their commonest steps can be written for LLVM in far fewer instructions. Neither changes a
result. Before raising the bound, run tests/pipeline/test_numba_internals.py.
"""

import functools
import gc
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
import numba.np.linalg
from llvmlite import binding as llvm
from llvmlite import ir
from numba.core import cgutils, codegen, compiler, lowering, registry, typed_passes, untyped_passes
from numba.core import types as kinds
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.ir import Assign
from numba.core.typing import templates
from numba.cpython.builtins import do_minmax
from numba.extending import lower_builtin

Plain = Callable[..., Any]

types: Any = kinds  # Numba's stubs leave most of them out
_WORD = ir.IntType(64)
_DATA, _SHAPE, _STRIDES = 4, 5, 6  # fields of an array, after meminfo, parent, nitems and itemsize

# Numba imports scipy.linalg only to learn whether BLAS is there. No kernel uses it: 15 MB saved.
numba.np.linalg.ensure_blas = lambda: None
# Unrolling a loop whose count is unknown costs more at its ends than its few turns save.
llvm.set_option("", "-unroll-runtime=false")


def dispatcher(function: Plain, cache: Path) -> Any:
    """What Python calls. It counts no references, and keeps its code in that folder."""
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache)
    try:
        options = {"cache": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
        return numba.njit(**options, pipeline_class=_Compiler)(function)
    finally:
        numba.config.CACHE_DIR = usual


@contextmanager
def compiling_quickly() -> Iterator[None]:
    """Numba would type `a + b` afresh wherever it stands, and compile `max` just to type it.
    Python would keep sweeping the millions of lasting objects that compiling makes."""
    typing = registry.cpu_target.typing_context
    with global_compiler_lock:
        resolve, threshold = typing.resolve_function_type, gc.get_threshold()
        known = functools.cache(lambda function, arguments: resolve(function, arguments, {}))

        def recall(function: Any, arguments: Any, keywords: Any) -> Any:
            if keywords or not all(isinstance(each, types.Type) for each in arguments):
                return resolve(function, arguments, keywords)
            if _is_min_or_max(function, arguments):
                numbers = tuple(map(types.unliteral, arguments))
                return templates.signature(typing.unify_types(*numbers), *numbers)
            return known(function, tuple(arguments))

        typing.resolve_function_type = recall
        gc.set_threshold(100_000, *threshold[1:])
        try:
            yield
        finally:
            typing.resolve_function_type = resolve
            gc.set_threshold(*threshold)


def _is_min_or_max(function: Any, arguments: Any) -> bool:
    numbers = all(isinstance(each, types.Number | types.Boolean) for each in arguments)
    return getattr(function, "typing_key", None) in (min, max) and len(arguments) > 1 and numbers


class _Lowering(lowering.Lower):  # type: ignore[misc]
    """Most of a compile goes on writing LLVM's instructions, and on LLVM's removing them again.

    Numba takes some forty for `a[i]`, and calls a function for `x ** 2` or `max(x, y)`.
    """

    def lower_block(self, block: Any) -> None:
        """Without a note on each statement for errors and debuggers."""
        self.pre_block(block)
        for statement in block.body:
            self.loc = statement.loc
            if isinstance(statement, Assign):
                name = statement.target.name
                self.storevar(self.lower_assign(self.typeof(name), statement), name)
            else:
                self.lower_inst(statement)

    def storevar(self, value: Any, name: str) -> None:
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def alloca(self, name: str, kind: Any) -> Any:
        return cgutils.alloca_once(self.builder, self.context.get_value_type(kind))

    def lower_binop(self, kind: Any, expression: Any, operation: Any) -> Any:
        signature = self.fndesc.calltypes[expression]
        left, right = map(self._cast_var, (expression.lhs, expression.rhs), signature.args)
        if operation is operator.pow and self.typeof(expression.rhs.name) == types.literal(2):
            left = self._cast_var(expression.lhs, signature.return_type)
            exact = isinstance(signature.return_type, types.Integer)
            result = (self.builder.mul if exact else self.builder.fmul)(left, left)
        else:
            implementation = self.context.get_function(*_resolved(operation, signature.args))
            result = implementation(self.builder, (left, right))
        return self.context.cast(self.builder, result, signature.return_type, kind)

    def lower_call(self, kind: Any, expression: Any) -> Any:
        signature, given = self.fndesc.calltypes[expression], expression.args
        callee = self.typeof(expression.func.name)
        function = getattr(callee, "typing_key", None)
        values, forms = [self.loadvar(v.name) for v in given], [self.typeof(v.name) for v in given]
        if _is_min_or_max(callee, forms):
            beats = operator.lt if function is min else operator.gt
            forms = list(map(types.unliteral, forms))
            result = do_minmax(self.context, self.builder, forms, values, beats)
        elif function is len and isinstance(forms[0], types.Array):
            result = self.builder.extract_value(values[0], (_SHAPE, 0))
        elif function is bool and forms[0] == types.boolean:
            result = values[0]
        else:
            return super().lower_call(kind, expression)
        return self.context.cast(self.builder, result, signature.return_type, kind)

    def lower_expr(self, kind: Any, expression: Any) -> Any:
        if expression.op in ("getattr", "getiter", "iternext"):
            owner, value = self.typeof(expression.value.name), expression.value.name
            if isinstance(owner, types.Record) and isinstance(kind, types.NestedArray):
                return self._nested(kind, self.loadvar(value), owner.offset(expression.attr))
            if expression.op == "getiter" and owner == types.range_state64_type:
                return self._begin_range(kind, self.loadvar(value))
            if expression.op == "iternext" and owner == types.range_iter64_type:
                return self._next_in_range(kind, self.loadvar(value))
        return super().lower_expr(kind, expression)

    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, form: Any) -> Any:
        if (place := self._place(array, index)) is None:
            return super().lower_getitem(kind, expression, array, index, form)
        item = self.typeof(array.name).dtype
        value = self.context.unpack_value(self.builder, item, place)
        return self.context.cast(self.builder, value, item, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, form: Any) -> None:
        if (place := self._place(array, index)) is None:
            super().lower_setitem(array, index, value, form)
        else:
            item = self.typeof(array.name).dtype
            self.context.pack_value(self.builder, item, self._cast_var(value, item), place)

    def _place(self, array: Any, index: Any) -> Any:
        """The address of one item of an array; None for any other kind of indexing."""
        kind, form, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        forms = tuple(form) if isinstance(form, types.BaseTuple) else (form,)
        whole = isinstance(kind, types.Array) and kind.aligned and kind.ndim == len(forms)
        if not (whole and all(isinstance(each, types.Integer) for each in forms)):
            return None
        fields, given = self.loadvar(array.name), self.loadvar(index.name)
        start, offset = builder.extract_value(fields, _DATA), None
        for axis, each in enumerate(forms):
            at = given if each is form else builder.extract_value(given, axis)
            at = self.context.cast(builder, at, each, types.intp)
            length = builder.extract_value(fields, (_SHAPE, axis))
            if getattr(each, "literal_value", -1) < 0:  # a negative index counts from the end
                at = builder.select(
                    builder.icmp_signed("<", at, _WORD(0)), builder.add(at, length), at
                )
            if kind.layout != "C":
                at = builder.mul(at, builder.extract_value(fields, (_STRIDES, axis)))
            elif offset:
                offset = builder.mul(offset, length, flags=["nsw"])
            offset = builder.add(offset, at, flags=["nsw"]) if offset else at
        if kind.layout == "C":
            return builder.gep(start, [offset], inbounds=True)
        place = builder.gep(builder.bitcast(start, cgutils.voidptr_t), [offset], inbounds=True)
        return builder.bitcast(place, start.type)

    def _nested(self, kind: Any, record: Any, offset: int) -> Any:
        """An array within a record. All but its address is constant."""
        model, item = self.context.get_value_type(kind), self.context.get_data_type(kind.dtype)
        fields = model(
            [None, None, kind.nitems, kind.size // kind.nitems, None, kind.shape, kind.strides]
        )
        start = cgutils.get_record_member(self.builder, record, offset, item)
        return self.builder.insert_value(fields, start, _DATA)

    def _begin_range(self, kind: Any, span: Any) -> Any:
        """As Numba's iterator has it: where the next value is kept, the stop and the step."""
        counter = cgutils.alloca_once_value(self.builder, self.builder.extract_value(span, 0))
        fields = counter, self.builder.extract_value(span, 1), self.builder.extract_value(span, 2)
        return self._struct(kind, fields)

    def _next_in_range(self, kind: Any, iterator: Any) -> Any:
        builder = self.builder
        counter, stop, step = (builder.extract_value(iterator, k) for k in range(3))
        value = builder.load(counter)
        builder.store(builder.add(value, step, flags=["nsw"]), counter)
        below, above = (builder.icmp_signed(sign, value, stop) for sign in "<>")
        within = builder.select(builder.icmp_signed(">", step, _WORD(0)), below, above)
        return self._struct(kind, (value, within))

    def _struct(self, kind: Any, fields: tuple[Any, ...]) -> Any:
        record = self.context.get_value_type(kind)(None)
        for place, field in enumerate(fields):
            record = self.builder.insert_value(record, field, place)
        return record


@functools.cache
def _resolved(operation: Any, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    """An operator's type and signature, which Numba would look for afresh wherever it stands."""
    typing = registry.cpu_target.typing_context
    function = typing.resolve_value_type(operation)
    return function, function.get_call_type(typing, arguments, {})


@register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "kernel_lowering", _Lowering

    def run_pass(self, state: Any) -> Any:
        state.func_ir = typed_passes.PreLowerStripPhis()._strip_phi_nodes(state.func_ir)
        if state.library is None:
            state.library = _Entry(state.targetctx.codegen(), state.func_id.func_qualname)
            state.library.enable_object_caching()
        return super().run_pass(state)


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    """The other passes serve closures, exceptions, array expressions and reference counts."""

    def define_pipelines(self) -> list[Any]:
        passes = PassManager("kernel")
        passes.add_pass(untyped_passes.TranslateByteCode)
        passes.add_pass(untyped_passes.FixupArgs)
        passes.add_pass(untyped_passes.ReconstructSSA)
        passes.add_pass(typed_passes.NopythonTypeInference)
        passes.add_pass(_LoweringPass)
        passes.add_pass(typed_passes.NoPythonBackend)
        passes.finalize()
        return [passes]


class _Entry(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A kernel that Python calls, with all that it calls. LLVM goes over it once, as a whole."""

    def add_ir_module(self, module: Any) -> None:
        self._final_module.link_in(llvm.parse_assembly(cgutils.normalize_ir_text(str(module))))

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:  # a callee, which nobody else calls
                function.linkage = llvm.Linkage.internal
        tuning = llvm.create_pipeline_tuning_options(speed_level=1)
        # Loops have few turns: those of a fixed count are laid out flat, and then vectorised.
        tuning.loop_vectorization = tuning.loop_interleaving = False
        tuning.loop_unrolling = tuning.slp_vectorization = True
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _LinkOnly(_Entry):
    """Code that is linked, optimised and assembled only as part of the kernel that Python calls.

    By default Numba does all three again at every level of the call tree, which takes minutes for
    the row loop.
    """

    def finalize(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration:  # or Numba would copy the module to do this
                function.linkage = llvm.Linkage.linkonce_odr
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
        flags.error_model, flags.nrt = "numpy", False
        typing, target = registry.cpu_target.typing_context, registry.cpu_target.target_context
        library = _LinkOnly(target.codegen(), function.__name__)
        return compiler.compile_extra(
            typing, target, function, arguments, None, flags, {}, library, _Compiler
        )

    class Typing(templates.AbstractTemplate):  # type: ignore[misc]
        key = entry

        def generic(self, arguments: tuple[Any, ...], _: Any) -> Any:
            return compile_for(tuple(map(types.unliteral, arguments))).signature

    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        callee = compile_for(signature.args)
        context.add_linking_libs(callee.library.with_callees())
        return context.call_internal(builder, callee.fndesc, callee.signature, arguments)

    templates.infer_global(entry, types.Function(Typing))
    lower_builtin(entry, types.VarArg(types.Any))(call)
