"""Calling C libraries from kernels, which then never take the GIL."""

import ctypes
import errno
import importlib
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import inline_kernel, intrinsic, kernel
from blitz_ooc.runtime.scratch import read_fully

_LONGEST_READ = 2**30


def address_of(module: str | None, function: str) -> int:
    """Return where a C function of an extension module, or of the system, is. 0 is nowhere."""
    try:
        library = ctypes.CDLL(module and importlib.import_module(module).__file__)
        address = ctypes.cast(library[function], ctypes.c_void_p).value or 0
    except (ImportError, OSError, AttributeError):
        return 0
    return address if ctypes.sizeof(ctypes.c_void_p) == 8 else 0


_PREAD = address_of(None, "pread")


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call a C function with a tuple, for 32 bits of its result. Pointers are integers."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        values = cgutils.unpack_tuple(builder, given[1])
        function = ir.FunctionType(ir.IntType(32), [value.type for value in values])
        return builder.call(builder.inttoptr(given[0], function.as_pointer()), values)

    return types.uint32(types.int64, arguments), emit


@inline_kernel
def pointer(array: Array) -> int:
    """Return an array as `call` takes it."""
    return int(np.int64(array.ctypes.data))


def gather(descriptor: int, offsets: Array, ends: Array, out: Array) -> None:
    """Fill each `out[ends[k]:ends[k + 1]]`, of bytes, from `offsets[k]` in a working file."""
    done = _gather(_PREAD, descriptor, offsets, ends, out) if _PREAD else 0
    for k in range(done, len(offsets)):  # Python names the fault, or copes with a short read.
        if read_fully(descriptor, int(offsets[k]), part := out[ends[k] : ends[k + 1]]) < len(part):
            raise OSError(errno.EIO, "a working file in the scratch folder was cut short")


@kernel
def _gather(pread: int, descriptor: int, offsets: Array, ends: Array, out: Array) -> int:
    for k in range(len(offsets)):
        size = ends[k + 1] - ends[k]
        arguments = np.int32(descriptor), pointer(out) + ends[k], size, offsets[k]
        if size > _LONGEST_READ or call(pread, arguments) != size:
            return k
    return len(offsets)
