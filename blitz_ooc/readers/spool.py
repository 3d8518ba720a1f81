"""Blocks that must wait for later input, compressed in scratch space."""

import tempfile
import threading
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array, Result
from blitz_ooc.readers.buffers import padded
from blitz_ooc.runtime.memory import MB
from blitz_ooc.runtime.scratch import ScratchFile

_RESIDENT_BYTES = 2 * MB  # So a small input needs no working file.
_FILE_BYTES = 512 * MB  # A file goes as soon as its blocks are read, which frees the disk.


@dataclass
class _File:
    scratch: ScratchFile
    n_arrays: int = 0  # That have not been read back.
    size: int = 0


class _Stored:
    """An array that has been put away, in memory or in a file."""

    def __init__(self, array: Array, content: bytes | tuple[_File, int, int]) -> None:
        self.shape, self.dtype, self.content = array.shape, array.dtype, content


class Spool:
    """Holds the arrays of dataclasses, tuples and dicts. All else stays in memory, as it is."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder or Path(tempfile.gettempdir())
        self._files: list[_File] = []
        self._resident = 0
        self._lock = threading.Lock()

    def close(self) -> None:
        for file in self._files:
            file.scratch.close()

    def put(self, block: Result) -> Callable[[], Result]:
        """Put a block away. Return a function that gives it back, once, on any thread."""
        return partial(_mapped, _mapped(block, np.ndarray, self._store), _Stored, self._load)

    def _store(self, array: Array) -> _Stored:
        from numcodecs import blosc

        content = blosc.compress(np.ascontiguousarray(array), b"lz4", 5) if array.size else b""
        with self._lock:
            if self._resident + len(content) <= _RESIDENT_BYTES:
                self._resident += len(content)
                return _Stored(array, content)
            last = self._files[-1] if self._files else None
            if last is None or not last.n_arrays or last.size >= _FILE_BYTES:
                self._files.append(last := _File(ScratchFile(self._folder)))
            offset = last.size
            last.size, last.n_arrays = offset + len(content), last.n_arrays + 1
        last.scratch.write(offset, np.frombuffer(content, np.uint8))
        return _Stored(array, (last, offset, len(content)))

    def _load(self, stored: _Stored) -> Array:
        from numcodecs import blosc

        content: Any = stored.content
        if isinstance(content, tuple):
            file, offset, size = content
            file.scratch.read(offset, content := np.empty(size, np.uint8))
            with self._lock:
                file.n_arrays -= 1
                if not file.n_arrays:
                    file.scratch.close()
                    self._files.remove(file)
        memory = padded(int(np.prod(stored.shape)) * stored.dtype.itemsize)
        if len(memory):
            blosc.decompress(content, memory)
        return memory.view(stored.dtype).reshape(stored.shape)


def _mapped(block: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    if isinstance(block, kind):
        return change(block)
    if isinstance(block, tuple):
        return tuple(_mapped(each, kind, change) for each in block)
    if isinstance(block, dict):
        return {key: _mapped(each, kind, change) for key, each in block.items()}
    if is_dataclass(block) and not isinstance(block, type):
        parts = {each.name: getattr(block, each.name) for each in fields(block)}
        return replace(block, **{key: _mapped(part, kind, change) for key, part in parts.items()})
    return block
