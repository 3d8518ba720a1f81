"""A store in a folder. Locks are `flock`s, which the kernel releases when their holder dies."""

import errno
import fcntl
import os
import shutil
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import StoreError
from blitz_ooc.runtime.files import blaming, sync, sync_folder, write_atomically
from blitz_ooc.runtime.readahead import hint
from blitz_ooc.runtime.scratch import read_fully
from blitz_ooc.store.backends.storage import METADATA, WRITER_LOCK, Storage
from blitz_ooc.store.format.manifest import digest

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP)


class LocalStorage(Storage):
    request_bytes = 2**20
    fetchers = 0
    client_bytes = 0
    grace_seconds = 0
    has_writer_lock = True
    has_files = True

    def __init__(self, path: str) -> None:
        super().__init__(path, os.path.realpath(os.path.expanduser(path)))
        self._root = self.address  # But for a new store, which is built under another name.
        self._unsynced: set[Path] = set()
        self._is_unfinished = False
        self._thread = threading.local()

    def read(self, key: str) -> bytes:
        content = Path(self._root, key).read_bytes()
        self.count_read(len(content))
        return content

    def read_range(self, key: str, offset: int, size: int) -> Array:
        buffer: Array | None = getattr(self._thread, "buffer", None)
        if buffer is None or len(buffer) < size:
            buffer = self._thread.buffer = np.empty(size + size // 4, np.uint8)
        descriptor = self.open(key)
        try:
            size = read_fully(descriptor, offset, buffer[:size])
        finally:
            os.close(descriptor)
        self.count_read(size)
        return buffer[:size]

    def open(self, key: str) -> int:
        return os.open(f"{self._root}/{key}", os.O_RDONLY)

    def prefetch(self, key: str, offset: int, size: int) -> None:
        hint(f"{self._root}/{key}", offset, size)

    def children(self, key: str = "") -> list[str]:
        try:
            return os.listdir(Path(self._root, key))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def hold(self, group: str) -> Callable[[], None]:
        with ExitStack() as stack, suppress(FileNotFoundError):
            file = stack.enter_context(open(Path(self._root, group, METADATA), "rb", buffering=0))
            _lock(file.fileno(), fcntl.LOCK_SH)
            return stack.pop_all().close
        return lambda: None

    def is_held(self, group: str) -> bool:
        with self._claiming(group) as is_free:
            return not is_free

    def free_bytes(self) -> float:
        return shutil.disk_usage(self._root).free

    @property
    def scratch_folder(self) -> Path:
        return Path(self._root)

    @property
    def writing_address(self) -> str:
        return self._root

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Lock the store. A new one is built in a hidden folder, which the commit renames."""
        target = Path(self.address)
        if target.exists() and not target.is_dir():
            raise StoreError(f"{self.location} is a file, not a store; choose another path")
        folder = target if target.exists() else _draft_of(target)
        with blaming(self.location), ExitStack() as stack:
            descriptor, was_left = self._lock_for_writing(folder)
            stack.callback(os.close, descriptor)
            stack.callback(self._unlock)
            self._root = str(folder)
            self.was_interrupted = self._is_unfinished = was_left or folder != target
            if folder != target:
                if target.exists():
                    raise self._locked()
                (folder / METADATA).unlink(missing_ok=True)  # Its writer died before the rename.
            elif was_left:  # Its commit must be durable before what that retired is deleted.
                sync_folder(target)
            yield
            if self.was_interrupted:  # The store's own name may be new.
                sync_folder(target.parent)
            self._is_unfinished = False

    def _lock_for_writing(self, folder: Path) -> tuple[int, bool]:
        """Return the locked file, and whether a writer that did not finish had left it."""
        while True:
            folder.mkdir(parents=True, exist_ok=True)
            was_left = (folder / WRITER_LOCK).exists()
            descriptor = os.open(folder / WRITER_LOCK, os.O_RDWR | os.O_CREAT, 0o666)
            if not _lock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB):
                os.close(descriptor)
                raise self._locked()
            with suppress(FileNotFoundError):  # The last holder may have removed this file.
                if os.path.samestat(os.fstat(descriptor), os.stat(folder / WRITER_LOCK)):
                    return descriptor, was_left
            os.close(descriptor)

    def _locked(self) -> StoreError:
        return StoreError(
            f"{self.location} is locked by another writer; try again when it has finished"
        )

    def _unlock(self) -> None:
        """Remove the lock's file, unless it must tell the next writer of unfinished work."""
        if self._root != self.address:
            shutil.rmtree(self._root, ignore_errors=True)
        elif not self._is_unfinished:
            with suppress(OSError):
                os.unlink(Path(self._root, WRITER_LOCK))
        self._root = self.address

    def write(self, key: str, parts: Sequence[bytes]) -> None:
        self._is_unfinished = True
        path = Path(self._root, key)
        path.parent.mkdir(parents=True, exist_ok=True)
        self._unsynced.update(Path(self._root, folder) for folder in Path(key).parents)
        with open(path, "xb") as file:
            file.writelines(parts)
            file.flush()
            sync(file.fileno())

    def flush(self) -> None:
        for folder in sorted(self._unsynced, reverse=True):
            with suppress(FileNotFoundError):  # Of a segment that was given up.
                sync_folder(folder)
        self._unsynced.clear()

    def commit(self, manifest: bytes) -> None:
        self.flush()
        with write_atomically(Path(self._root, METADATA)) as file:
            file.write(manifest)
        if self._root != self.address:
            os.rename(self._root, self.address)
            self._root = self.address

    def delete(self, group: str) -> None:
        with self._claiming(group) as is_free:
            if is_free:
                shutil.rmtree(Path(self._root, group), ignore_errors=True)

    @contextmanager
    def _claiming(self, group: str) -> Iterator[bool]:
        """Yield whether no reader holds `group`. If so, none can until the context is left."""
        path, is_free = Path(self._root, group, METADATA), True
        with ExitStack() as stack:
            with suppress(FileNotFoundError):
                file = stack.enter_context(open(path, "r+b", buffering=0))
                is_free = _lock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            yield is_free


def _draft_of(target: Path) -> Path:
    """Return the one place where `target` is built, so that rival writers meet at its lock."""
    return target.with_name(f".{target.name[:40]}.{digest(os.fsencode(target.name))[:8]}.draft")


def _lock(descriptor: int, mode: int) -> bool:
    """Take a lock, or return False if another has it. A mount without locks grants them all."""
    try:
        fcntl.flock(descriptor, mode)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
    return True
