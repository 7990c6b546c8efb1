"""Shortens the first compilation, by leaving out steps of Numba's compiler that a whole kernel repeats.

Those steps are private, so any release of Numba may change them. The shortcuts are therefore tried on a small kernel
before the first real one. If that fails, kernels are compiled as plain ``njit`` would, which only takes longer.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core import compiler

Compile = Callable[[Any], Any]


def _skip(*_: Any) -> None:
    """Stands in for a step."""


def _new_library(state: Any, function: Any) -> Any:
    state.library = state.targetctx.codegen().create_library(function.__qualname__)
    return state.library


def _compile_whole(state: Any, function: Any, compile_as_usual: Compile) -> Any:
    """Without optimising each function on its own."""
    library = _new_library(state, function)
    library.enable_object_caching()
    library._optimize_functions = _skip
    return compile_as_usual(function)


def _compile_fragment(state: Any, function: Any, compile_as_usual: Compile) -> Any:
    """Only as far as LLVM's intermediate form. It is optimised, and made machine code, as part of each caller."""
    library = _new_library(state, function)
    library._optimize_functions = _skip
    library._optimize_final_module = _skip
    library._finalize_final_module = lambda: setattr(library, "_finalized", True)
    state.flags.no_compile = True
    result = compile_as_usual(function)

    entry_point = object().__dir__  # Numba wants a built-in as its key; calling it from Python is a TypeError
    state.targetctx.insert_user_function(entry_point, result.fndesc, [library])
    return result._replace(entry_point=entry_point)


def _pipeline(shortcut: Callable[[Any, Any, Compile], Any], is_allowed: Callable[[], bool]) -> type:
    class Pipeline(compiler.Compiler):
        def compile_extra(self, func: Any) -> Any:
            if is_allowed():
                return shortcut(self.state, func, super().compile_extra)
            return super().compile_extra(func)

    return Pipeline


@cache
def shortcuts_work() -> bool:
    njit: Any = numba.njit
    try:
        fragment = _pipeline(_compile_fragment, lambda: True)
        double = njit(pipeline_class=fragment, no_cpython_wrapper=True)(lambda value: 2 * value)
        whole = njit(pipeline_class=_pipeline(_compile_whole, lambda: True))(lambda value: double(value) + 1)
        return bool(whole(3) == 7)
    except Exception:  # whatever a changed compiler raises
        return False


#: For a kernel that Python calls.
WHOLE = _pipeline(_compile_whole, shortcuts_work)
#: For one that only other kernels call.
FRAGMENT = _pipeline(_compile_fragment, shortcuts_work)
