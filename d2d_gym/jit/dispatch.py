"""Numba dispatchers that optimise a call tree once.

Numba optimises each function and makes its machine code, then does both again inside every caller. Here a function
that is called from compiled code stays plain LLVM code until it is linked into the outermost function.
This file and `lowering.py` rely on Numba's internals, so they are imported only for tested versions of it.
"""

from typing import Any

from numba import types
from numba.core import codegen
from numba.core.registry import CPUDispatcher

from d2d_gym.jit.cache import Cache
from d2d_gym.jit.lowering import Compiler


class _Library(codegen.JITCodeLibrary):
    # A hot function is optimised alone before it is linked. Without that, its nested loops may not vectorise.
    hot = False
    # No other module calls this one's copies of its callees, so LLVM may drop the arguments that they never read.
    callee_linkage = "internal"

    def _optimize_functions(self, ll_module: Any) -> None:
        ll_module.data_layout = self._codegen._data_layout
        if self.hot:
            super()._optimize_functions(ll_module)

    def _take_in_callees(self) -> None:
        """Link in each of our direct and indirect callees once. Numba links its own helper functions later."""
        waiting, self._linking_libraries, names, seen = self._linking_libraries, [], [], set()
        while waiting:
            if (library := waiting.pop()) in seen:
                continue
            seen.add(library)
            if not isinstance(library, _Unoptimised) or library.whole:
                self._linking_libraries.append(library)
                continue
            waiting += library._linking_libraries
            names += [
                f.name
                for f in library._final_module.functions
                if f.linkage.name == "external" and not f.is_declaration
            ]
            self._final_module.link_in(library._final_module, preserve=True)
        for name in names:
            function = self._final_module.get_function(name)
            function.linkage = self.callee_linkage
            if (
                self.callee_linkage == "internal"
            ):  # or a caller compiled by plain Numba would be bound to this copy
                function.name = f"{name}.internal"

    def finalize(self) -> None:
        self._take_in_callees()
        super().finalize()


class _Unoptimised(_Library):
    callee_linkage = "linkonce_odr"
    whole = False  # whether its callees are linked in, as a caller compiled by plain Numba needs

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        if not self.whole:
            self._take_in_callees()
            for library in self._linking_libraries:
                self._final_module.link_in(library._get_module_for_linking(), preserve=True)
            self.whole = True
        return super()._get_module_for_linking()


class _Compiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library.hot = getattr(function, "hot", False)
        return super().compile_extra(function)


class _EntryCompiler(_Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Library(self.state.targetctx.codegen(), "entry")
        self.state.library.enable_object_caching()


class _CalleeCompiler(_Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags.no_compile = self.state.flags.no_cpython_wrapper = True
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), "callee")


def _holds_array(kind: Any) -> bool:
    return isinstance(kind, types.Array) or any(map(_holds_array, getattr(kind, "types", ())))


class _Callee(CPUDispatcher):
    """A function as compiled code calls it. It has no machine code, so Numba looks it up by its descriptor."""

    def add_overload(self, cres: Any) -> None:
        # An array that is returned without reference counting would be freed twice.
        if not self.targetoptions["_nrt"] and _holds_array(cres.signature.return_type):
            raise TypeError(f"{self.py_func.__name__} returns an array, so it must be a kernel")
        self.targetctx.insert_user_function(cres.fndesc, cres.fndesc, [cres.library])
        self.overloads[tuple(cres.signature.args)] = cres._replace(entry_point=cres.fndesc)


class Entry(CPUDispatcher):
    """A function as Python calls it: compiled on first use, by one process at a time, and cached."""

    notice = ""

    def __init__(self, py_func: Any, locals: dict[str, Any], targetoptions: dict[str, Any]) -> None:
        self._callee: _Callee | None = None
        super().__init__(py_func, locals, targetoptions, _EntryCompiler)
        self._cache = Cache(py_func, targetoptions)

    @property
    def _numba_type_(self) -> Any:
        if self._callee is None:
            self._callee = _Callee(self.py_func, self.locals, self.targetoptions, _CalleeCompiler)
        return types.Dispatcher(self._callee)

    def specialised(self, *arguments: Any) -> Any:
        """The machine code for exactly these argument types. Calling it skips the dispatch and all type checks."""
        sig = tuple(map(self.typeof_pyval, arguments))
        known: Any = self.overloads.get(sig)
        return self.compile(sig) if known is None else known.entry_point

    def compile(self, sig: Any) -> Any:
        """Load or compile one signature."""
        with self._cache.compiling(sig, self.targetctx, self.notice):
            return super().compile(sig)
