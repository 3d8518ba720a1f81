"""Compiled kernels on disk: a folder for each build, and in it a file for each key.

A build is all of our sources, with the Python and the libraries that compile them, so nothing
stale has the name of anything fresh. No index can point at the wrong data, since there is none.
"""

import functools
import hashlib
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import llvmlite
import numba
import numpy as np
from numba.misc.appdirs import AppDirs

from blitz_ooc.runtime.files import write_atomically

_PACKAGE = Path(__file__).parents[1]
_CHOSEN = numba.config.CACHE_DIR and os.path.abspath(numba.config.CACHE_DIR)  # NUMBA_CACHE_DIR
_PREFIX = "blitz_ooc-"
_BUILDS_KEPT = 8  # Several installs may share a cache. A whole build takes some 15 MB.
_CODE_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _describe_build() -> str:
    tools = [sys.implementation.cache_tag, sys.abiflags, numba.__version__, llvmlite.__version__]
    settings = [getattr(numba.config, name) for name in _CODE_SETTINGS]
    digest = hashlib.sha256(repr([tools, np.__version__, settings]).encode())
    for folder, children, names in os.walk(_PACKAGE):
        children[:] = sorted(set(children) - {"__pycache__"})
        for name in sorted(name for name in names if name.endswith((".py", ".pyc"))):
            with suppress(OSError):  # Such as an editor's lock, which is a link to nothing.
                content = Path(folder, name).read_bytes()
                digest.update(b"%s %d %s" % (os.fsencode(name), len(content), content))
    return _PREFIX + digest.hexdigest()[:24]


_BUILD = _describe_build()


def load(kernel: str, key: str) -> bytes | None:
    """Return what was saved for this kernel and key, if some folder has it whole."""
    for folder in _folders_to_read():
        with suppress(OSError):
            content = (folder / _file_name(kernel, key)).read_bytes()
            checksum, code = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(kernel, key, code):
                return code
    return None


def save(kernel: str, key: str, code: bytes) -> None:
    """Keep `code` for later processes, or raise an `OSError`."""
    if _describe_build() != _BUILD:
        raise OSError("blitz-ooc's files have changed since this process started")
    folder = folder_to_write()
    if not folder.is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        _remove_old_builds(folder.parent)
    with write_atomically(folder / _file_name(kernel, key)) as file:
        file.write(_checksum(kernel, key, code) + code)


def folder_to_write() -> Path:
    """Return the folder that new kernels go into, or raise an `OSError`."""
    if folder := next(filter(_is_writable, _folders()), None):
        return folder
    raise OSError("no cache folder can be written")


@functools.cache
def _folders_to_read() -> list[Path]:
    """A folder that is passed over for writing is not read, so an empty one gives a cold start."""
    passed_over = list(filter(_is_writable, _folders()))[1:]
    return [folder for folder in _folders() if folder not in passed_over]


def _folders() -> list[Path]:
    """Return the places that numba itself would try, in its order."""
    if not _PACKAGE.is_dir():  # In an archive, there are no sources to tell builds apart by.
        return []
    users = AppDirs(appname="numba", appauthor=False).user_cache_dir
    places = [_CHOSEN, _PACKAGE / "__pycache__", users]
    return list(dict.fromkeys(Path(place, _BUILD) for place in places if os.path.isabs(place)))


def _is_writable(folder: Path) -> bool:
    nearest = next(filter(os.path.lexists, (folder, *folder.parents)))
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def _remove_old_builds(cache: Path) -> None:
    with suppress(OSError):
        builds = sorted(cache.glob(_PREFIX + "[0-9a-f]" * 24), key=os.path.getmtime)
        for build in builds[:-_BUILDS_KEPT]:
            shutil.rmtree(build, ignore_errors=True)


def _file_name(kernel: str, key: str) -> str:
    return f"{kernel}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc"


def _checksum(kernel: str, key: str, code: bytes) -> bytes:
    return hashlib.sha256(f"{_BUILD} {kernel} {key} ".encode() + code).digest()
