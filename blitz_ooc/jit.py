"""The one way that hot loops are compiled.

numba notices a change only in the file that defines a cached kernel, so a kernel calls
only kernels of its own file.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **flags: Any) -> Function:
    flags |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(Function, numba.njit(cache=True, **flags)(function))
    except RuntimeError:  # Neither the install nor the user's cache folder can be written.
        return cast(Function, numba.njit(**flags)(function))


def kernel(function: Function) -> Function:
    """Compile `function` on first use, without the GIL, and cache it on disk."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Compile as `kernel` does, but let sums be reordered so that they vectorise."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def inline_kernel(function: Function) -> Function:
    """Compile as `kernel` does, into each caller: for a step that costs little more than a call."""
    return _compile(function, forceinline=True)
