"""Replacing a folder of results so that a crash leaves the old one or the new one, whole."""

import ctypes
import errno
import fcntl
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from blitz_ooc.files import blaming, dead_drafts, draft_name, sync_folder

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


@contextmanager
def replace_folder(path: Path, own_names: re.Pattern[str]) -> Iterator[Path]:
    """Yield an empty folder that replaces `path` if the block ends without an exception.

    A folder that holds anything but `own_names` is somebody else's, and is never replaced.
    """
    target = Path(os.path.realpath(path))
    with blaming(path), _draft_folder(target) as draft:
        yield draft
        _require_own(target, own_names)
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        sync_folder(draft)
        if not target.exists():
            os.rename(draft, target)
        elif not _exchange(draft, target):
            _replace_in_two_steps(draft, target)
        sync_folder(target.parent)


def check_replaceable(path: Path, own_names: re.Pattern[str]) -> None:
    """Raise now the error that `replace_folder` would raise after long work."""
    target = Path(os.path.realpath(path))
    with blaming(path):
        _require_own(target, own_names)
        with _draft_folder(target):
            pass


def _require_own(target: Path, own_names: re.Pattern[str]) -> None:
    if not target.exists():
        return
    if foreign := sorted(name for name in os.listdir(target) if not own_names.fullmatch(name)):
        cause = f"it holds '{foreign[0]}', which would be lost"
    elif os.path.ismount(target) or target == Path.cwd():
        cause = "it is a mount point or the current folder, so it cannot be replaced"
    else:
        return
    raise OSError(errno.EEXIST, f"{cause}; give a folder of its own")


@contextmanager
def _draft_folder(target: Path) -> Iterator[Path]:
    """Yield a new hidden folder beside `target`. Its lock shows that its writer lives."""
    for dead in dead_drafts(target):
        shutil.rmtree(dead, ignore_errors=True)
    draft = draft_name(target)
    try:
        draft.mkdir()
        descriptor = os.open(draft, os.O_RDONLY)
        try:
            with suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield draft
        finally:
            os.close(descriptor)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two names in one step, if the system and the file system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None)
    names = (_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second))
    return swap is not None and swap(*names, _RENAME_EXCHANGE) == 0


def _replace_in_two_steps(draft: Path, target: Path) -> None:
    """A crash between the steps leaves no `target`, and both folders under hidden names."""
    old = draft_name(target)
    os.rename(target, old)
    try:
        os.rename(draft, target)
    except BaseException:
        os.rename(old, target)
        raise
    shutil.rmtree(old, ignore_errors=True)
