"""Working files, for what does not fit in memory."""

import os
import tempfile
import threading
from pathlib import Path

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.files import blaming


class ScratchFile:
    """A scratch file for any number of threads. It has no name, so no crash leaves it behind."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
        self._size = 0
        self._growing = threading.Lock()

    def close(self) -> None:
        self._file.close()

    def allot(self, size: int) -> int:
        """Return the offset of `size` bytes that nobody else will write."""
        with self._growing:
            self._size += size
            return self._size - size

    def write(self, offset: int, values: Array) -> None:
        content = values.view(np.uint8).data
        with blaming(self._folder):
            while content:
                written = os.pwrite(self._file.fileno(), content, offset)
                content, offset = content[written:], offset + written

    def read(self, offset: int, out: Array) -> None:
        with blaming(self._folder):
            if read_fully(self._file.fileno(), offset, out.view(np.uint8)) < out.nbytes:
                raise OSError(f"a working file in {self._folder} was cut short")


def read_fully(descriptor: int, offset: int, out: Array) -> int:
    """Fill the bytes `out` from a file, and return how many it had."""
    done = 0
    while done < len(out) and (size := os.preadv(descriptor, [out[done:].data], offset + done)):
        done += size
    return done
