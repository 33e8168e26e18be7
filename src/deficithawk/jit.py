"""The one place that decides how kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk. Kernels release the GIL, so threads scale."""
    return _compile(function, inline="never")


def lean(function: Function) -> Function:
    """A kernel that allocates nothing. Without reference counts, passing arrays is nearly free."""
    return _compile(function, inline="never", _nrt=False)


def inlined(function: Function) -> Function:
    """A kernel that is pasted into its callers: for hot helpers that take arrays."""
    return _compile(function, inline="always")


def _compile(function: Function, **options: Any) -> Function:
    # No fastmath: results must not depend on how a processor reorders sums.
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # Neither the install nor the user's cache folder is writable.
        return cast(Function, numba.njit(**options)(function))
