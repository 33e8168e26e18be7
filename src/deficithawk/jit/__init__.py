"""The one place that decides how kernels are compiled."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from deficithawk.jit import cache, notice
from deficithawk.jit.sources import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath: results must not depend on how a processor reorders sums.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Kernels release the GIL, so threads scale."""
    return _compile(function)


def lean(function: Function) -> Function:
    """A kernel that allocates nothing. Without reference counts, passing arrays is nearly free."""
    return _compile(function, **_if_supported(_nrt=False))


def inner(function: Function) -> Function:
    """A `lean` kernel that only other kernels call. Called from Python, it runs as plain Python.

    With no entry from Python and no cache of its own, it compiles much faster.
    """
    return register_jitable(**_OPTIONS, **_if_supported(_nrt=False))(function)


def inlined(function: Function) -> Function:
    """A kernel that is pasted into its callers: for hot helpers that take arrays."""
    return _compile(function, inline="always")


def _compile(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    options |= _OPTIONS | _if_supported(no_cfunc_wrapper=True)
    dispatcher = numba.njit(**options)(function)
    # Without a source file, or a folder that numba can write to, every run compiles.
    with contextlib.suppress(OSError, RuntimeError):
        sources = source_digest(function)
        if not cache.attach(dispatcher, sources):
            # numba names its cache files after the function, so changed sources get new ones.
            function.__qualname__ += f"_{sources[:16]}"
            dispatcher = numba.njit(cache=True, **options)(function)
    notice.watch(dispatcher)
    return cast(Function, dispatcher)


def _if_supported(**options: bool) -> dict[str, bool]:
    """Those of these undocumented options that numba still has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}
