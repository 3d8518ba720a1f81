"""The one way that hot loops are compiled.

This uses private parts of numba, which is why `pyproject.toml` bounds its version from above.
"""

import functools
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn, TypeVar, cast

import numba
from llvmlite import binding as llvm
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from blitz_ooc.errors import BlitzError
from blitz_ooc.runtime import kernel_cache
from blitz_ooc.runtime.log import log

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass
class Tally:
    """What this process has done about kernels, each signature counting as one."""

    loaded: int = 0
    compiled: int = 0
    unsaved: int = 0
    fault: str = ""  # Why the last of those was not saved.


tally = Tally()

# For a step of a kernel that is written in LLVM's terms. numba's own decorator has no types.
intrinsic: Callable[..., Callable[..., Any]] = numba.extending.intrinsic


class _JitDisabledError(BlitzError):
    exit_status = 2


class _Cache(NullCache):  # type: ignore[misc]
    """Stands in for numba's cache, which watches one file only and reads only where it can write.

    It is never the cause of a failure. numba calls it under its compiler's lock.
    """

    def __init__(self, function: Callable[..., Any], flags: dict[str, Any]) -> None:
        self._function = function
        self._name = f"{function.__module__.removeprefix('blitz_ooc.')}.{function.__name__}"
        self._flags = {flag: sorted(v) if isinstance(v, set) else v for flag, v in flags.items()}

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        code = kernel_cache.load(self._name, self._key(sig, target_context.codegen()))
        if code is None:
            _announce_compiling()
            return None
        # numba would first load its whole compiler, SciPy included, which takes longer than a
        # small fit. Compiled code needs only the runtime.
        rtsys.initialize(target_context)
        tally.loaded += 1
        return _rebuilt(target_context, *pickle.loads(code))

    def save_overload(self, sig: Any, result: Any) -> None:
        tally.compiled += 1
        try:
            if result.library.has_dynamic_globals:
                raise OSError(f"{self._name} holds an address of this process")
            kernel_cache.save(self._name, self._key(sig, result.codegen), dumps(_reduced(result)))
        except OSError as error:
            tally.unsaved += 1
            tally.fault = str(error)
            if tally.unsaved == 1:
                log.warning(
                    "compiled kernels cannot be kept (%s), so the next run compiles them again; "
                    "set NUMBA_CACHE_DIR to a folder with room, or run 'blitz-ooc compile' as the "
                    "owner of the install",
                    error,
                )

    def _key(self, sig: Any, codegen: Any) -> str:
        function, processor = self._function, codegen.magic_tuple()
        closure = [dumps(cell.cell_contents) for cell in function.__closure__ or ()]
        return repr([function.__code__.co_firstlineno, closure, self._flags, processor, sig])


def _reduced(result: Any) -> tuple[Any, ...]:
    """Return numba's form of a kernel with its bitcode apart, and the names that it defines."""
    (name, kind, (machine_code, bitcode)), *rest = result._reduce()
    module, stub = llvm.parse_bitcode(bitcode), llvm.parse_assembly("").as_bitcode()
    symbols = [*module.functions, *module.global_variables]
    names = {symbol.name for symbol in symbols if not symbol.is_declaration}
    return ((name, kind, (machine_code, stub)), *rest), bitcode, names


def _rebuilt(context: Any, parts: tuple[Any, ...], bitcode: bytes, names: set[str]) -> Any:
    """Parsing bitcode is half the cost of loading, and only a kernel's new callers need it."""
    context.codegen()._engine._defined_symbols |= names
    result = CompileResult._rebuild(context, *parts)
    result.library._get_module_for_linking = functools.cache(lambda: llvm.parse_bitcode(bitcode))
    return result


@functools.cache
def _announce_compiling() -> None:
    log.info("compiling kernels, on their first use; 'blitz-ooc compile' does this ahead of time")


def _refuse(*arguments: Any, **keywords: Any) -> NoReturn:
    raise _JitDisabledError(
        "NUMBA_DISABLE_JIT is set, but blitz-ooc's kernels run only when compiled; unset it"
    )


def _compile(function: Function, **flags: Any) -> Function:
    if numba.config.DISABLE_JIT:  # Not at the import, since some work needs no kernel.
        return cast(Function, _refuse)
    flags |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**flags)(function)
    dispatcher._cache = _Cache(function, flags)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile `function` on first use, without the GIL, and cache it on disk."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Compile as `kernel` does, but let sums be reordered so that they vectorise."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def inline_kernel(function: Function) -> Function:
    """Compile as `kernel` does, into each caller: for a step that costs little more than a call.

    It counts no references to its arrays, as that would cost more than the step. So it can
    neither make an array nor return one.
    """
    return _compile(function, forceinline=True, _nrt=False)


def ordered_kernel(function: Function) -> Function:
    """Compile as `inline_kernel` does, and fuse products with sums, but never reorder them."""
    return _compile(function, forceinline=True, _nrt=False, fastmath={"contract"})
