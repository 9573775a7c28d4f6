"""Adjustments to numba's compiler that shorten a first run. They do not change the arithmetic."""

import gc
from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler, registry, types


class _Flags(compiler.Flags):  # type: ignore[misc]
    """numba lists its flags for every overload that it tries, which is a quarter of its work."""

    defaults = compiler.Flags().values()

    def values(self) -> Any:
        return self.defaults | self._values


class Compiler(compiler.Compiler):  # type: ignore[misc]
    """numba's own pipeline, with less bookkeeping."""

    def compile_extra(self, function: Any) -> Any:
        self.state.flags = _Flags(self.state.flags)
        if not all(isinstance(given, types.Number) for given in self.state.args):
            # Only a closure's surrogate, which takes plain numbers, is ever called by its address.
            self.state.flags.no_cfunc_wrapper = True
        collecting = gc.isenabled()
        gc.disable()  # compiling makes millions of objects, and each collection visits them all
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class _PartLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that stays unoptimised until it is linked into a kernel that Python calls.

    numba would optimise it and make machine code of it, and do both again in every level of caller.
    """

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """This code with all that it calls, each linked once and not again at every level."""
        needed = [self]
        for library in needed:  # the list grows as it is read
            if isinstance(library, _PartLibrary):
                needed += [x for x in dict.fromkeys(library._linking_libraries) if x not in needed]
        module = self._alone().clone()
        for library in needed[1:]:
            part = isinstance(library, _PartLibrary)
            module.link_in(library._alone() if part else library._get_module_for_linking(), True)
        return module

    def _alone(self) -> Any:
        return super()._get_module_for_linking()

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _CompactLibrary(_PartLibrary):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if not function.is_declaration:
                function.attributes.add("noinline")
                function.attributes.add("optsize")
        super().add_ir_module(module)


class _PartCompiler(Compiler):
    library: type = _PartLibrary

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().define_pipelines()


class _CompactCompiler(_PartCompiler):
    library = _CompactLibrary


PART = {
    "pipeline_class": _PartCompiler,
    "cache": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
"""The options for a copy of a kernel that only other kernels call, and that is cached in them."""
COMPACT_PART = PART | {"pipeline_class": _CompactCompiler, "forceinline": False}


class Part(registry.CPUDispatcher):  # type: ignore[misc]
    """numba would compile a copy for each constant that it is called with."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


class InnerKernel(registry.CPUDispatcher):  # type: ignore[misc]
    """Python calls the kernel itself, but other kernels see its `part` in its place."""

    part: Any

    @property
    def _numba_type_(self) -> Any:
        return self.part._numba_type_
