"""The memory budget: one object owns `--mem` and hands out shares of it."""

import ctypes
import math
import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from blitz_ooc.errors import BudgetError, OptionError
from blitz_ooc.runtime import limits
from blitz_ooc.runtime.threads import THREAD_ADDRESSES, default_threads

MB = 10**6

# Fixed rather than measured, so that a plan, and hence a model, never depends on the state of
# the JIT cache. The first covers a cold compile of the kernels; the second, the imports.
RUNTIME_BYTES = 140 * MB
INTERPRETER_BYTES = 120 * MB

_MODEST_BYTES = 512 * MB  # Enough to convert and fit small data in any format.

_outside_bytes: ContextVar[int] = ContextVar("outside_bytes", default=0)
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?b|i)?|b)?\s*", re.IGNORECASE)


def parse_size(size: str | int) -> int:
    """Return the bytes in `1GB` (10⁹), `1GiB` or `1G` (2³⁰), `512mb` or `1.5 GB`."""
    match = _SIZE.fullmatch(str(size))
    if match is None:
        raise OptionError(f"{size!r} is not a size; write it like 512MB, 1.5GB or 1GiB")
    number, prefix, suffix = match.groups()
    base = 1000 if (suffix or "").lower() == "b" else 1024
    return int(float(number) * base ** (" kmgt".index(prefix.lower()) if prefix else 0))


def format_size(size: float) -> str:
    """Return `size` in whole megabytes, rounded up, as `--mem` takes it."""
    return f"{math.ceil(size / MB)}MB"


def available_memory() -> int:
    """Return the bytes that this process could still take, under every limit that it has."""
    machine = limits.proc_bytes("meminfo", "MemAvailable")
    if machine is None:
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    addresses = limits.address_room() - THREAD_ADDRESSES * default_threads()
    return int(max(min(machine, limits.container_room(), addresses), 0))


def peak_rss() -> int:
    """Return the peak resident bytes of this process."""
    peak = limits.proc_bytes("self/status", "VmHWM")  # ru_maxrss is inherited from the parent.
    if peak is None:
        unit = 1 if sys.platform == "darwin" else 1024
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return peak


def return_freed() -> None:
    """Give freed memory back to the system, between phases that take turns with the same budget.

    glibc keeps freed blocks of up to 32 MB for the thread that had them.
    """
    if (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)) is not None:
        trim(0)


@contextmanager
def whole_process(extra_bytes: int = 0) -> Iterator[None]:
    """Make the budgets created inside cover the interpreter and `extra_bytes` of libraries too."""
    token = _outside_bytes.set(INTERPRETER_BYTES + extra_bytes)
    try:
        yield
    finally:
        _outside_bytes.reset(token)


class Budget:
    """A ledger of bytes. Work reserves its least needs, then shares out what is `free`."""

    def __init__(self, mem: str | int | None = None) -> None:
        self.total = _default_total() if mem is None else parse_size(mem)
        self.used = RUNTIME_BYTES + _outside_bytes.get()
        self._given = mem

    @property
    def free(self) -> int:
        """The bytes not handed out yet; negative if the runtime alone is too much."""
        return self.total - self.used

    @property
    def parsing_room(self) -> int:
        """What a file may take while it is parsed, which is before any kernel is compiled.

        A small one is always read, so that the work's own refusal names the least budget.
        """
        return max(self.free + RUNTIME_BYTES, 16 * MB)

    def reserve(self, size: int, purpose: str) -> None:
        """Take `size` bytes, or refuse with the least budget that has them.

        Reserve all least needs in one call, so that the budget which the error names works.
        """
        if size > self.free:
            least = self.used + size
            raise BudgetError(
                f"{self.named} is too small to {purpose}; "
                f"the least that works is --mem {format_size(least)}",
                math.ceil(least / MB) * MB,
            )
        self.used += size

    @property
    def named(self) -> str:
        """The budget as the subject of a refusal, with its origin if that may surprise."""
        if self._given is None:
            return f"--mem {format_size(self.total)}, the default for the memory that is left here,"
        if (given := str(self._given).strip())[-1].isdigit() and 0 < float(given) < MB:
            return (
                f"the unit is missing in --mem {given}, as in {given}MB; a budget of so many bytes"
            )
        return f"--mem {format_size(self.total)}"

    def share(self, fraction: float, at_most: int | None = None) -> int:
        """Take `fraction` of what is free, up to `at_most` bytes, and return its size."""
        size = int(max(self.free, 0) * fraction)
        size = size if at_most is None else max(0, min(size, at_most))
        self.used += size
        return size

    @contextmanager
    def phase(self) -> Iterator[None]:
        """Give back, on leaving, all that was taken inside."""
        used = self.used
        try:
            yield
        finally:
            self.used = used


def _default_total() -> int:
    """Return half of what is available, or where that is too little for most work, nearly all."""
    own = min(limits.proc_bytes("self/status", "VmRSS") or 0, _outside_bytes.get())
    available = available_memory() + own  # A budget for the whole process covers what it holds.
    return max(available // 2, min(available * 9 // 10, _MODEST_BYTES))
