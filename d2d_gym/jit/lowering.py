"""Shorter LLVM code for array indexing, which makes the simulator quicker to compile and to run.

Numba spends some fifty instructions on `user[ROW, i]`, and most of a compile goes into making and then removing them.
Whatever is not handled here is left to Numba. A `hot` function does not wrap negative indices around, so with
NUMBA_BOUNDSCHECK=1 they raise an IndexError there.
"""

from types import CodeType
from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import analysis, compiler, compiler_machinery, ir, lowering, typed_passes, untyped_passes
from numba.core.cgutils import do_boundscheck

_ITEMS, _DATA, _SHAPE, _STRIDES = 2, 4, 5, 6  # members of Numba's array structure
# Nothing that the project compiles needs these passes: they serve array expressions, literals and `with` blocks.
_SKIPPED = (
    typed_passes.NopythonRewrites,
    untyped_passes.LiteralPropagationSubPipelinePass,
    untyped_passes.WithLifting,
)
_FOR_INNER_FUNCTIONS = untyped_passes.InlineClosureLikes  # named here so that its absence shows on import


class _LoopHints(llvm.MDValue):
    """Asks LLVM not to make several copies of a loop's body. Our loops are short, so the copies would seldom run."""

    __hash__, __eq__ = object.__hash__, object.__eq__  # LLVM wants the node to contain itself

    def __init__(self, module: Any) -> None:
        hints = (["llvm.loop.unroll.runtime.disable"], ["llvm.loop.interleave.count", llvm.IntType(32)(1)])
        nodes = [module.add_metadata(hint) for hint in hints]
        super().__init__(module, [self, *nodes], str(len(module.metadata)))


class _Lower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        function = self.func_ir.func_id.func
        self._hot = getattr(function, "hot", False)
        loops = analysis.compute_cfg_from_blocks(self.blocks).loops().values()
        self._backward = {(label, loop.header) for loop in loops for label in loop.body if not self._hot}
        self._hints = _LoopHints(self.module)
        # A call costs little beside a loop, whereas each inlined copy would have to be compiled again.
        if loops and "alwaysinline" not in self.function.attributes:
            self.function.attributes.add("noinline")

    def _pointer(self, array: Any, index: Any, whole: bool) -> Any:
        """The address that integer indices lead to in a C-ordered array of numbers; None for any other indexing."""
        kind, index_kind = self.typeof(array.name), index and self.typeof(index.name)
        kinds: Any = (
            getattr(index_kind, "types", ()) if isinstance(index_kind, types.BaseTuple) else (index_kind,)
        )
        plain = type(kind) is types.Array and kind.layout == "C" and isinstance(kind.dtype, types.Number)
        if not plain or not all(isinstance(k, types.Integer) for k in kinds):
            return None
        if not kinds or (len(kinds) == kind.ndim) != whole or not kind.aligned:
            return None
        b, value, indices = self.builder, self.loadvar(array.name), self.loadvar(index.name)
        for axis in range(kind.ndim):
            size = b.extract_value(value, [_SHAPE, axis])
            if axis >= len(kinds):
                offset: Any = b.mul(offset, size, flags=["nsw"])  # noqa: F821 (the first axis always has an index)
                continue
            at = b.extract_value(indices, axis) if isinstance(index_kind, types.BaseTuple) else indices
            at = self.context.cast(b, at, kinds[axis], types.intp)
            if kinds[axis].signed and not self._hot:
                at = b.select(b.icmp_signed("<", at, at.type(0)), b.add(at, size), at)
            if self.context.enable_boundscheck:
                do_boundscheck(self.context, b, at, size, axis)
            offset = b.add(b.mul(offset, size, flags=["nsw"]), at, flags=["nsw"]) if axis else at
        return b.gep(b.extract_value(value, _DATA), [offset], inbounds=True)

    def _view(self, array: Any, data: Any, kind: Any) -> Any:
        """The array of type `kind` over the last axes of `array`, starting at `data`."""
        b, whole = self.builder, self.loadvar(array.name)
        view, dropped = self.context.get_constant_undef(kind), self.typeof(array.name).ndim - kind.ndim
        items = self.context.get_constant(types.intp, 1)
        for axis in range(kind.ndim):
            for member in (_STRIDES, _SHAPE):
                part = b.extract_value(whole, [member, dropped + axis])
                view = b.insert_value(view, part, [member, axis])
            items = b.mul(items, part)
        for member in range(_SHAPE):
            part = items if member == _ITEMS else data if member == _DATA else b.extract_value(whole, member)
            view = b.insert_value(view, part, member)
        self.incref(kind, view)
        return view

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        kind = signature.return_type
        is_view = isinstance(kind, types.Array)
        pointer = None if is_view and kind.layout != "C" else self._pointer(value, index, not is_view)
        if pointer is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        result = self._view(value, pointer, kind) if is_view else self.builder.load(pointer)
        return self.context.cast(self.builder, result, kind, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        given = self.typeof(value_var.name)
        pointer = (
            self._pointer(target_var, index_var, True)
            if isinstance(given, types.Number | types.Boolean)
            else None
        )
        if pointer is None:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        value = self.context.cast(self.builder, self.loadvar(value_var.name), given, signature.args[0].dtype)
        return self.builder.store(value, pointer)

    def lower_inst(self, inst: Any) -> Any:
        # Without reference counting, deleting a variable has nothing to release.
        if isinstance(inst, ir.Del) and not self.context.enable_nrt:
            return None
        result = super().lower_inst(inst)
        if isinstance(inst, ir.Jump | ir.Branch) and self._backward.intersection(
            (self._label, t) for t in inst.get_targets()
        ):
            self.builder.block.terminator.set_metadata("llvm.loop", self._hints)
        return result

    def lower_block(self, block: Any) -> None:
        self._label = next(label for label, other in self.blocks.items() if other is block)
        super().lower_block(block)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "d2d_gym_lowering"
    lowering_class = _Lower


class Compiler(compiler.CompilerBase):
    """Numba's pipeline with the lowering above."""

    def define_pipelines(self) -> list[Any]:
        """The passes, in order."""
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        nests = any(isinstance(constant, CodeType) for constant in self.state.func_id.code.co_consts)
        skipped = _SKIPPED if nests else (*_SKIPPED, _FOR_INNER_FUNCTIONS)
        kept = ((step, words) for step, words in pipeline.passes if step not in skipped)
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, words) for step, words in kept
        ]
        pipeline.finalize()
        return [pipeline]
