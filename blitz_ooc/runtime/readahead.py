"""Asking the system for files before they are read, so that the disk works meanwhile."""

import math
import os
import threading
from contextlib import suppress
from itertools import islice

from blitz_ooc.runtime.limits import address_room
from blitz_ooc.runtime.memory import available_memory

_HINT_BYTES = 2**20  # Linux cuts a long hint short.
_NO_WAIT = getattr(os, "RWF_NOWAIT", 0)
_MOST_BYTES = 10**9  # About what a disk reads while a command starts.
_MEMORY_SHARE = 0.25  # More might push out of the cache what was read ahead first.
_MOST_FOLDERS = 1000
_READERS = 4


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
    """On other threads, cache the first chunk files of every array, if `folder` is a store."""
    if not os.path.isfile(os.path.join(folder, "zarr.json")) or address_room() < math.inf:
        return
    threading.Thread(target=_read_chunks, args=(folder,), daemon=True).start()


def _read_chunks(store: str) -> None:
    """A chunk file's name is its number. A pass goes through all arrays in step."""
    room, paths = min(_MOST_BYTES, _MEMORY_SHARE * available_memory()), []
    chunks = [
        (int(name) / len(names), os.path.join(folder, name))
        for folder, _, names in islice(os.walk(store), _MOST_FOLDERS)
        for name in filter(str.isdecimal, names)
    ]
    with suppress(OSError, RuntimeError):  # The latter if there may be no more threads.
        for _, path in sorted(chunks):
            if (room := room - os.path.getsize(path)) < 0:
                break
            paths.append(path)
        for first in range(_READERS):
            threading.Thread(target=_discard, args=(paths[first::_READERS],), daemon=True).start()


def _discard(paths: list[str]) -> None:
    """Sending a file nowhere copies nothing, and takes half the processor time of hinting it."""
    with suppress(OSError), open(os.devnull, "wb", buffering=0) as nowhere:
        for path in paths:
            with open(path, "rb", buffering=0) as file:
                os.sendfile(nowhere.fileno(), file.fileno(), 0, _MOST_BYTES)
