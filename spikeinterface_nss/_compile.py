"""The decorators that every kernel uses, made to keep the first compilation short."""

import atexit
import gc
import os
import shutil
import stat
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import cgutils, compiler, event, types
from numba.extending import intrinsic

Decorator = Callable[[Any], Any]
NOTICE = "nss: compiling for this computer, which takes some seconds. Later runs start at once."

_njit: Any = numba.njit
_intrinsic: Any = intrinsic
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


class _Whole(compiler.Compiler):
    """Leaves out the optimising of each function on its own, which that of the whole kernel repeats."""

    def compile_extra(self, func: Any) -> Any:
        state: Any = self.state
        library = state.library = state.targetctx.codegen().create_library(func.__qualname__)
        library.enable_object_caching()
        library._optimize_functions = lambda *_: None
        return super().compile_extra(func)


class _Fragment(compiler.Compiler):
    """Stops at LLVM's intermediate form, which is optimised and made machine code only as part of a whole kernel.

    Numba would do both for each function, and again for each level of callers. If it renames the steps that are
    switched off here, they run as usual, and only time is lost.
    """

    def compile_extra(self, func: Any) -> Any:
        state: Any = self.state
        library = state.library = state.targetctx.codegen().create_library(func.__qualname__)
        library._optimize_functions = library._optimize_final_module = lambda *_: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        state.flags.no_compile = True
        result = super().compile_extra(func)
        entry_point = object().__dir__  # Numba wants a built-in as its key; calling it from Python is a TypeError
        state.targetctx.insert_user_function(entry_point, result.fndesc, [library])
        return result._replace(entry_point=entry_point)


@cache
def _temporary_cache() -> str:
    """One that later runs find again, if it is this user's alone: Numba runs what it finds there."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir()) / f"nss-kernels-{os.getuid()}"
        with suppress(OSError):
            folder.mkdir(0o700, exist_ok=True)
            if (found := folder.lstat()).st_uid == os.getuid() and found.st_mode & 0o170777 == stat.S_IFDIR | 0o700:
                return str(folder)
    atexit.register(shutil.rmtree, fresh := tempfile.mkdtemp(prefix="nss-kernels-"), True)
    return fresh


def _decorator(**options: Any) -> Decorator:
    def decorate(function: Any) -> Any:
        try:
            dispatcher = _njit(**_OPTIONS, **options)(function)
        except RuntimeError:  # neither the package's folder nor the user's home can hold Numba's cache
            config: Any = numba.config
            usual, config.CACHE_DIR = config.CACHE_DIR, _temporary_cache()
            try:
                dispatcher = _njit(**_OPTIONS, **options)(function)
            finally:
                config.CACHE_DIR = usual
        if template := getattr(dispatcher, "get_call_template", None):  # or each constant argument gets a copy
            dispatcher.get_call_template = lambda args, kws: template([types.unliteral(arg) for arg in args], kws)
        return dispatcher

    return decorate


#: A kernel that Python calls. It may allocate.
kernel = _decorator(cache=True, pipeline_class=_Whole, nogil=True)
#: A kernel that allocates nothing, and so needs no reference counting; it calls only its own kind.
lean_kernel = _decorator(cache=True, pipeline_class=_Whole, nogil=True, _nrt=False)
#: A kernel on the live path. It keeps the GIL unless it says ``let_go``, because to get it back from a busy learner
#: takes longer than a millisecond of signal does. It allocates nothing, and returns in one place.
prompt_kernel = _decorator(cache=True, pipeline_class=_Whole, _nrt=False)
#: A lean kernel that only other kernels call.
inner = _decorator(_nrt=False, no_cpython_wrapper=True, pipeline_class=_Fragment)
#: An inner kernel so hot that passing its arrays would cost as much as its work.
inlined = _decorator(_nrt=False, no_cpython_wrapper=True, pipeline_class=_Fragment, forceinline=True)


@_intrinsic
def let_go(typing: Any, worthwhile: Any) -> Any:
    """Release the GIL if that is ``worthwhile``. The result is for ``take_back``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        token = cgutils.alloca_once_value(builder, cgutils.voidptr_t(None))
        with builder.if_then(cgutils.false_bit if context.enable_boundscheck else args[0]):  # an IndexError needs it
            builder.store(context.get_python_api(builder).save_thread(), token)
        return builder.load(token)

    return types.voidptr(types.boolean), generate


@_intrinsic
def take_back(typing: Any, token: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with builder.if_then(cgutils.is_not_null(builder, args[0])):
            context.get_python_api(builder).restore_thread(args[0])
        return context.get_dummy_value()

    return types.none(types.voidptr), generate


class _Notice(event.Listener):
    """Says why nothing seems to happen, the first time that one of this package's kernels is not in the cache.

    It also pauses the collector meanwhile, which would look through the compiler's many objects again and again.
    """

    once, depth, collecting = threading.Lock(), 0, False
    began, spent_s = 0.0, 0.0

    def on_start(self, happening: Any) -> None:
        ours = (happening.data["dispatcher"].py_func.__module__ or "").startswith(__name__.partition(".")[0])
        self.depth += ours or self.depth > 0
        if self.depth == 1 and ours:
            self.collecting, self.began = gc.isenabled(), time.monotonic()
            gc.disable()
        if ours and self.once.acquire(blocking=False) and sys.stderr:
            print(NOTICE, file=sys.stderr, flush=True)

    def on_end(self, happening: Any) -> None:
        self.spent_s += (time.monotonic() - self.began) * (self.depth == 1)
        if self.depth == 1 and self.collecting:
            gc.enable()
        self.depth = max(self.depth - 1, 0)


_notice = _Notice()
event.register("numba:compile", _notice)


def compiling_s() -> float:
    """The time that this process has spent compiling kernels."""
    return _notice.spent_s
