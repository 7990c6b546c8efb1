"""The decorators that every kernel uses.

With ``NSS_PLAIN_NUMBA=1``, they are plain ``njit``, with none of Numba's private options and none of our ``shortcuts``.
"""

import atexit
import os
import shutil
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import cgutils, types
from numba.extending import intrinsic

from .._version import module_checksum

Decorator = Callable[[Any], Any]
_njit: Any = numba.njit
_intrinsic: Any = intrinsic
#: Those that save time, and that a kernel can do without.
_PRIVATE_OPTIONS = ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper", "forceinline")


def _pipelines() -> tuple[type, type] | None:
    """For whole kernels and for inner ones; or None, if Numba is to be used plainly."""
    if os.environ.get("NSS_PLAIN_NUMBA", "0") != "0":
        return None
    try:
        from numba.core.cpu import CPUTargetOptions

        from .shortcuts import FRAGMENT, WHOLE
    except (ImportError, AttributeError, TypeError):
        return None
    return (WHOLE, FRAGMENT) if all(hasattr(CPUTargetOptions, name) for name in _PRIVATE_OPTIONS) else None


_PIPELINES = _pipelines()


@cache
def _temporary_cache() -> str:
    """One that later runs find again, if it is this user's alone: Numba runs what it finds there."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir()) / f"nss-kernels-{os.getuid()}"
        with suppress(OSError):
            folder.mkdir(0o700, exist_ok=True)
            found = folder.lstat()
            if found.st_uid == os.getuid() and found.st_mode & 0o170777 == stat.S_IFDIR | 0o700:
                return str(folder)
    fresh = tempfile.mkdtemp(prefix="nss-kernels-")
    atexit.register(shutil.rmtree, fresh, ignore_errors=True)
    return fresh


def _dispatcher(function: Any, options: dict[str, Any]) -> Any:
    try:
        return _njit(**options)(function)
    except RuntimeError:  # neither the package's folder nor the user's home can hold Numba's cache
        config: Any = numba.config
        usual = config.CACHE_DIR
        config.CACHE_DIR = _temporary_cache()
        try:
            return _njit(**options)(function)
        finally:
            config.CACHE_DIR = usual


def _ignore_literals(dispatcher: Any) -> None:
    """Otherwise a function is compiled again for each constant that it is called with."""
    resolve = getattr(dispatcher, "get_call_template", None)
    if resolve:
        dispatcher.get_call_template = lambda args, kws: resolve([types.unliteral(arg) for arg in args], kws)


def _decorator(*, is_inner: bool = False, **options: Any) -> Decorator:
    options |= {"error_model": "numpy", "cache": not is_inner}
    if _PIPELINES is None:
        options = {name: value for name, value in options.items() if name not in _PRIVATE_OPTIONS}
    else:
        options |= {"pipeline_class": _PIPELINES[is_inner], "no_cfunc_wrapper": True, "no_cpython_wrapper": is_inner}

    def decorate(function: Any) -> Any:
        # Numba sees only a change to the kernel's own file. But it names the cached code after the function.
        checksum = module_checksum(Path(function.__code__.co_filename))
        function.__qualname__ += f"_{checksum}" if _PIPELINES else f"_{checksum}_plain"
        dispatcher = _dispatcher(function, options)
        if _PIPELINES:
            _ignore_literals(dispatcher)
        return dispatcher

    return decorate


#: A kernel that Python calls. It may allocate.
kernel = _decorator(nogil=True)
#: A kernel that allocates nothing, and so needs no reference counting; it calls only its own kind.
lean_kernel = _decorator(nogil=True, _nrt=False)
#: A kernel on the live path. It keeps the GIL unless it says ``let_go``, because to get it back from a busy learner
#: takes longer than a millisecond of signal does. It allocates nothing, and returns in one place.
prompt_kernel = _decorator(_nrt=False)
#: A lean kernel that only other kernels call.
inner = _decorator(is_inner=True, _nrt=False)
#: An inner kernel so hot that passing its arrays would cost as much as its work.
inlined = _decorator(is_inner=True, _nrt=False, forceinline=True)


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
