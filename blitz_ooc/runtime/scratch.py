"""Working files, for what does not fit in memory."""

import ctypes
import os
import shutil
import tempfile
import threading
import weakref
from pathlib import Path

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.files import blaming

_PUNCH_HOLE = 0x2 | 0x1  # Linux's FALLOC_FL_PUNCH_HOLE, and the FALLOC_FL_KEEP_SIZE that it needs.


class ScratchFile:
    """A scratch file for any number of threads. It has no name, so no crash leaves it behind."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)
        self._size = 0
        self._growing = threading.Lock()

    @property
    def descriptor(self) -> int:
        return self._file.fileno()

    def allot(self, size: int) -> int:
        """Return the offset of `size` bytes that nobody else will write."""
        with self._growing:
            self._size += size
            return self._size - size

    def write(self, offset: int, *arrays: Array) -> None:
        """Write arrays one after another."""
        with blaming(self.folder):
            for content in (array.view(np.uint8).data for array in arrays):
                while content:
                    written = os.pwrite(self._file.fileno(), content, offset)
                    content, offset = content[written:], offset + written

    def discard(self, offset: int, size: int) -> None:
        """Give back the disk and the cache of bytes that will not be read, where that works."""
        if size and (fallocate := getattr(ctypes.CDLL(None), "fallocate64", None)):
            fallocate(self.descriptor, _PUNCH_HOLE, ctypes.c_int64(offset), ctypes.c_int64(size))

    def read(self, offset: int, *arrays: Array) -> None:
        """Fill arrays one after another."""
        parts = [array.view(np.uint8) for array in arrays]
        with blaming(self.folder):
            if read_fully(self._file.fileno(), offset, *parts) < sum(map(len, parts)):
                raise OSError(f"a working file in {self.folder} was cut short")


def has_room(folder: Path, size: float) -> bool:
    """Whether so many bytes could be written in a folder, which need not exist yet."""
    folder = next(each for each in (folder.absolute(), *folder.absolute().parents) if each.exists())
    return os.access(folder, os.W_OK) and shutil.disk_usage(folder).free >= size


def read_fully(descriptor: int, offset: int, *outs: Array) -> int:
    """Fill arrays of bytes from a file, one after another, and return how many bytes it had."""
    parts, done = [out.data for out in outs if len(out)], 0
    while parts and (size := os.preadv(descriptor, parts, offset + done)):
        done += size
        while parts and size >= len(parts[0]):
            size -= len(parts.pop(0))
        if size:
            parts[0] = parts[0][size:]
    return done
