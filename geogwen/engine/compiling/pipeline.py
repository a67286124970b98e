"""Optimise compiled code once, as a whole.

numba optimises each function together with all that it calls, and makes machine code of that. So a
function five calls deep is worked on six times. Here an inner function stays as it was translated,
until the entry that needs it links each such part once.

This replaces private steps of numba's. So pyproject.toml allows only the versions that were tried.
"""

from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
from numba import types
from numba.core import codegen, compiler

from geogwen.engine.compiling.interrupts import deliver_interrupt
from geogwen.engine.host import collection_paused

# numba's steps for what compiled code here never has: closures, array expressions, and the like.
_UNUSED = {
    *("WithLifting", "InlineClosureLikes", "RewriteDynamicRaises", "MakeFunctionToJitFunction"),
    *("InlineInlinables", "FindLiterallyCalls", "LiteralUnroll", "InlineOverloads"),
    *("LiteralPropagationSubPipelinePass", "NopythonRewrites"),
}


class _Library(codegen.JITCodeLibrary):
    attributes: tuple[str, ...] = ()

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            # Python's way in unpacks the arguments, once for a block, so its speed is no matter.
            wraps = function.name.startswith("_ZN7cpython")
            if not function.is_declaration and function.name.startswith("_ZN"):
                function.attributes.update(("noinline", "optnone") if wraps else self.attributes)
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        tidy = llvm.create_new_module_pass_manager()
        tidy.add_sroa_pass()
        tidy.add_simplify_cfg_pass()
        tidy.run(module, self._codegen._pass_builder())


class _Part(_Library):
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _Loop(_Part):
    attributes = ("noinline",)  # LLVM's time grows faster than a function's length.


class _Step(_Part):
    attributes = "noinline", "optsize"  # Short loops gain nothing from being unrolled.


class _Whole(_Library):
    def finalize(self) -> None:
        self._exported = {f.name for f in self._final_module.functions if not f.is_declaration}
        parts = self._linking_libraries
        for part in parts:  # The list grows as it is walked.
            if isinstance(part, _Part):
                parts += [new for new in dict.fromkeys(part._linking_libraries) if new not in parts]
        # Linking takes as long as its larger side, so parts join in pairs. numba's own helpers go
        # last, as they are linked only if something calls for them.
        modules = [part._final_module.clone() for part in parts if isinstance(part, _Part)]
        while len(modules) > 1:
            first, second, *modules = modules
            first.link_in(second)
            modules.append(first)
        self._final_module.link_in(modules[0])
        parts[:] = [part for part in parts if not isinstance(part, _Part)]
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in self._exported:
                function.linkage = "internal"
        manager, builder = self._codegen._module_pass_manager(opt=2)
        manager.run(self._final_module, builder)


class _Typing:
    """numba's typing context, which remembers its answers and compiles for no single constant."""

    _answers: dict[Any, Any] = {}  # noqa: RUF012

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, given: Any, named: Any) -> Any:
        if isinstance(function, types.Dispatcher):
            given = [types.unliteral(kind) for kind in given]
        key = function, tuple(given), tuple(dict(named).items())
        if key not in self._answers:
            self._answers[key] = self._context.resolve_function_type(function, tuple(given), named)
        return self._answers[key]


class Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        (steps,) = super().define_pipelines()
        steps.passes = [step for step in steps.passes if step[0].__name__ not in _UNUSED]
        steps.finalize()
        return [steps]

    def compile_extra(self, function: Any) -> Any:
        deliver_interrupt()
        state = self.state
        inner = _Part if state.flags.forceinline else _Loop if state.flags.fastmath else _Step
        kind = inner if state.flags.no_cpython_wrapper else _Whole
        state.library = kind(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        state.typingctx = _Typing(state.typingctx)
        with collection_paused():
            return super().compile_extra(function)
