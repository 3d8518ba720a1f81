"""Asking the system for files before they are read, so that the disk works meanwhile."""

import os
import threading
from contextlib import suppress

from blitz_ooc.runtime.memory import available_memory

_HINT_BYTES = 2**20  # Linux cuts a long hint short.
_NO_WAIT = getattr(os, "RWF_NOWAIT", 0)
_MOST_BYTES = 10**9  # About what a disk reads while a command starts.
_MEMORY_SHARE = 0.25  # More might push out of the cache what was read ahead first.
_MOST_FOLDERS = 1000


def hint(path: str, offset: int, size: int) -> None:
    """Have a stretch of a file brought into the page cache, if that can be done."""
    if not hasattr(os, "posix_fadvise"):
        return
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        with suppress(OSError):  # If its last byte is cached, the file needs no hint.
            if os.preadv(file.fileno(), [bytearray(1)], offset + size - 1, _NO_WAIT):
                return
        for start in range(offset, offset + size, _HINT_BYTES):
            length = min(_HINT_BYTES, offset + size - start)
            os.posix_fadvise(file.fileno(), start, length, os.POSIX_FADV_WILLNEED)


def read_ahead(folder: str) -> None:
    """On another thread, hint the first chunk files of every array, if `folder` is a store."""
    if os.path.isfile(os.path.join(folder, "zarr.json")):
        threading.Thread(target=_hint_chunks, args=(folder,), daemon=True).start()


def _hint_chunks(store: str) -> None:
    """A chunk file's name is its number. A pass goes through all arrays in step."""
    room = min(_MOST_BYTES, _MEMORY_SHARE * available_memory())
    chunks = [
        (int(name) / len(names), os.path.join(folder, name))
        for _, (folder, _, names) in zip(range(_MOST_FOLDERS), os.walk(store), strict=False)
        for name in filter(str.isdecimal, names)
    ]
    with suppress(OSError):
        for _, path in sorted(chunks):
            if (room := room - (size := os.path.getsize(path))) < 0:
                return
            hint(path, 0, size)
