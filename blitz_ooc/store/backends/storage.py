"""What a store needs of the place where it lies: a folder, or a prefix in object storage."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from blitz_ooc.arrays import Array
from blitz_ooc.errors import StoreError

METADATA = "zarr.json"  # The name of every node's metadata; at the root, of the manifest.
WRITER_LOCK = ".writer.lock"
COMMIT_LOCK = ".commit.lock"


class LostRaceError(StoreError):
    """The manifest is no longer the one that a commit was to replace, at the given location."""

    @property
    def in_flags(self) -> str:
        return (
            f"another writer committed to {self.args[0]} first, so this one changed nothing; "
            "run the command again"
        )


class NoConditionError(StoreError):
    """A commit cannot be made to depend on the manifest that it replaces, so none was made."""


class Storage(ABC):
    """Files by key. A key is a path from the store's root, with `/` between its parts."""

    request_bytes: int  # How much to ask for at once.
    fetchers: int  # Threads that only wait for replies, and so come on top of --threads.
    client_bytes: int  # The memory of the client library.
    grace_seconds: int  # How long retired data stays for readers that cannot hold it.
    has_writer_lock: bool  # If not, writers race, and the commit decides.
    has_files = False  # Whether `open` works.
    was_interrupted = False  # While writing: whether the last writer is known to have died.

    def __init__(self, location: str, address: str) -> None:
        self.location = location  # As the user wrote it.
        self.address = address  # As another process can open it.
        self.bytes_read = 0
        self._counting = threading.Lock()

    @property
    def scratch_folder(self) -> Path:
        """Where a writer's working files go by default."""
        return Path()

    @property
    def writing_address(self) -> str:
        """While writing: where another process can write too."""
        return self.address

    def flush(self) -> None:  # noqa: B027
        """Make the files written so far durable, without a commit."""

    def reading_bytes(self, nnz: int) -> int:
        """Return what one thread needs to read arrays of up to `nnz` elements."""
        return min(3 * self.request_bytes, 2**16 + 16 * nnz)

    def count_read(self, size: int) -> None:
        with self._counting:
            self.bytes_read += size

    def read_manifest(self) -> bytes | None:
        """Return the manifest, if there is one. It is the one that `commit` will replace."""
        with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return self.read(METADATA)
        return None

    def prefetch(self, key: str, offset: int, size: int) -> None:  # noqa: B027
        """Hint that these bytes will soon be read. With `fetchers`, that is not needed."""

    def open(self, key: str) -> int:
        """Return a descriptor of a file, which the caller reads, counts and closes."""
        raise NotImplementedError

    def hold(self, group: str) -> Callable[[], None]:
        """Keep writers from deleting `group`, where that can be done. Return the release."""
        return lambda: None

    def is_held(self, group: str) -> bool:
        """Return whether a reader is known to hold `group`."""
        return False

    def free_bytes(self) -> float:
        """Return how much more can be written, as far as that is known."""
        return math.inf

    @abstractmethod
    def read(self, key: str) -> bytes:
        """Return a whole file, or raise FileNotFoundError."""

    @abstractmethod
    def read_range(self, key: str, offset: int, size: int) -> Array:
        """Return bytes of a file, fewer if it ends first, valid until this thread's next call."""

    @abstractmethod
    def children(self, key: str = "") -> list[str]:
        """Return the names directly below `key`; none if it does not exist."""

    @abstractmethod
    def writing(self) -> AbstractContextManager[None]:
        """Enter to write. A second writer is refused here, or else at its commit."""

    @abstractmethod
    def write(self, key: str, parts: Sequence[bytes]) -> None:
        """Write a new file, which is durable by the end of the next commit."""

    @abstractmethod
    def commit(self, manifest: bytes) -> None:
        """Replace the manifest atomically, unless another writer has done so first."""

    @abstractmethod
    def delete(self, group: str) -> None:
        """Delete `group` with all below it, unless a reader holds it."""
