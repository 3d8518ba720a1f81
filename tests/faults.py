"""Calling a hook before every step by which a command changes a disk."""

import builtins
import errno
import fcntl
import itertools
import os
import threading
from contextlib import contextmanager

import pytest

_CALLS = ("mkdir", "pwrite", "fsync", "rename", "replace", "unlink", "rmdir")


@contextmanager
def before_each_step(hook):
    """Call `hook(name, target)` before each write, rename, sync and removal, one at a time.

    A file is written in two halves, with a step between them. Syncs are skipped, for speed.
    """
    turn, inside, real_open = threading.RLock(), [], builtins.open

    def step(name, action, target, *arguments, **keywords):
        with turn:
            if not inside and not (name == "mkdir" and _changes_nothing(target)):
                inside.append(True)
                try:
                    hook(name, target)
                finally:
                    inside.clear()
            return None if name == "fsync" else action(target, *arguments, **keywords)

    class Halting:
        def __init__(self, file):
            self._file = file

        def __getattr__(self, name):
            return getattr(self._file, name)

        def __enter__(self):
            return self

        def __exit__(self, *exception):
            self._file.close()

        def write(self, content):
            half = self._file.write(content[: len(content) // 2])
            self._file.flush()
            return half + step("write", self._file.write, content[half:])

        def writelines(self, parts):
            self.write(b"".join(parts))

    def halting_open(path, mode="r", *arguments, **keywords):
        # The threads that read ahead open the null device, at any moment. It is on no disk.
        if mode[0] not in "wxa" or inside or path == os.devnull:
            return real_open(path, mode, *arguments, **keywords)
        return Halting(step("open", real_open, path, mode, *arguments, **keywords))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(builtins, "open", halting_open)
        patch.delattr(fcntl, "F_FULLFSYNC", raising=False)
        for name in _CALLS:
            action = getattr(os, name)
            patch.setattr(os, name, lambda *a, _n=name, _f=action, **k: step(_n, _f, *a, **k))
        yield


@contextmanager
def disk_full_from(first_step):
    """Let so many steps succeed, then only removals. Yield a list of those that failed."""
    numbers, failed = itertools.count(), []

    def hook(name, target):
        if name not in ("unlink", "rmdir") and next(numbers) >= first_step:
            failed.append(name)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with before_each_step(hook):
        yield failed


def _changes_nothing(folder):
    return os.path.exists(folder) or not os.path.exists(os.path.dirname(os.path.abspath(folder)))
