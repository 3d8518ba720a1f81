"""The one way that hot loops are compiled.

numba notices a change only in the file that defines a cached kernel, so a kernel calls
only kernels of its own file.
"""

from collections.abc import Callable
from contextlib import suppress
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])


class _Cache(FunctionCache):  # type: ignore[misc]
    """numba's cache on disk, quicker to start, and never the cause of a failure."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first load its whole compiler, SciPy included, which takes longer than a
        # small fit. Compiled code needs only the runtime.
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except (AttributeError, TypeError):  # Another version of numba, with other internals.
            return super().load_overload(sig, target_context)
        except (OSError, EOFError, UnpicklingError):  # A power cut can leave a file empty.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # A full disk costs the next run a compile, and no more.
            super().save_overload(sig, data)


def _compile(function: Function, **flags: Any) -> Function:
    flags |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**flags)(function)
    with suppress(RuntimeError):  # Neither the install nor the user's cache folder can be written.
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile `function` on first use, without the GIL, and cache it on disk."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Compile as `kernel` does, but let sums be reordered so that they vectorise."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def inline_kernel(function: Function) -> Function:
    """Compile as `kernel` does, into each caller: for a step that costs little more than a call."""
    return _compile(function, forceinline=True)
