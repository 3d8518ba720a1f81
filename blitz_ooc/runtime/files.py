"""Writing a file so that a crash at any moment leaves the old one or the new one, whole."""

import errno
import fcntl
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_NAME_CHARACTERS = 50  # Of the target's name in a draft's, which must stay under 255 bytes.
_NO_FULL_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY)  # As on a share.


@contextmanager
def write_atomically(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path`, durably, if the block ends without an exception.

    Drafts that dead writers of `path` left are removed. A link is followed, the old file's
    permissions are kept, and a pipe or a device is written in place.
    """
    if _is_stream(Path(path)):
        with blaming(path), open(path, "wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    with blaming(path), _draft(target) as (draft, file):
        yield file
        file.flush()
        with suppress(FileNotFoundError, PermissionError):
            os.fchmod(file.fileno(), stat.S_IMODE(target.stat().st_mode))
        sync(file.fileno())
        os.replace(draft, target)
        sync_folder(target.parent)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now the error that `write_atomically(path)` would raise after long work."""
    if not _is_stream(Path(path)):
        with blaming(path), _draft(Path(os.path.realpath(path))):
            pass


def sync(descriptor: int) -> None:
    """Make what has been written to an open file survive a power cut."""
    if hasattr(fcntl, "F_FULLFSYNC"):  # On macOS, fsync leaves the data in the drive's own cache.
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _NO_FULL_SYNC:
                raise
    os.fsync(descriptor)


def sync_folder(folder: str | os.PathLike[str]) -> None:
    """Make the names in `folder` survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        sync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some mounts cannot sync a folder.
            raise
    finally:
        os.close(descriptor)


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


@contextmanager
def blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Make an error about a draft, or about no file at all, name the user's path."""
    try:
        yield
    except OSError as error:
        if error.errno and (error.filename is None or ".draft" in str(error.filename)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise


@contextmanager
def _draft(target: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """Yield a new hidden file beside `target`. Its lock shows that its writer lives."""
    if target.is_dir():
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    for dead in dead_drafts(target):
        with suppress(OSError):
            dead.unlink()
    while True:
        draft = draft_name(target)
        try:
            with open(draft, "xb") as file:
                with suppress(OSError):  # Without locks, no writer removes another's draft.
                    fcntl.flock(file, fcntl.LOCK_EX)
                if draft.exists():  # Else another writer swept it up before it was locked.
                    yield draft, file
                    return
        finally:
            with suppress(OSError):
                draft.unlink()


def draft_name(target: Path) -> Path:
    """Return a fresh hidden name beside `target`."""
    return target.with_name(f".{target.name[:_NAME_CHARACTERS]}.{os.urandom(6).hex()}.draft")


def dead_drafts(target: Path) -> Iterator[Path]:
    """Yield each draft of `target` that no writer holds, locked for the caller to remove."""
    pattern = re.compile(rf"\.{re.escape(target.name[:_NAME_CHARACTERS])}\.[0-9a-f]{{12}}\.draft")
    with suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(target.parent)):
            draft = target.with_name(name)
            with suppress(OSError):  # NFS locks only what is open for writing.
                descriptor = os.open(draft, os.O_RDONLY if draft.is_dir() else os.O_RDWR)
                try:
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    yield draft
                finally:
                    os.close(descriptor)
