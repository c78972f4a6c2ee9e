"""The one set of compiler options.

No ``fastmath`` flag is set: the kernels rely on NaN, infinity and the order of additions.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    try:
        return cast(F, numba.njit(function, cache=True, nogil=True, **_OPTIONS))
    except RuntimeError:  # Numba found no writable directory: compile in each process.
        return cast(F, numba.njit(function, nogil=True, **_OPTIONS))


def subroutine(function: F) -> F:
    """Compile a function that only kernels call. It is cached as a part of them."""
    return cast(F, numba.njit(function, no_cpython_wrapper=True, **_OPTIONS))
