"""A store behind an fsspec URL, reached through zarr's `FsspecStore`.

Nothing there can be locked. So writers race, the commit lets one of them win, and what it
retires stays for a day, for readers that are still at work.
"""

import asyncio
import random
import time
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from zarr.abc.store import RangeByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import FsspecStore

from blitz_ooc.arrays import Array, Result
from blitz_ooc.errors import MissingExtraError, StoreError, import_extra
from blitz_ooc.runtime.memory import MB
from blitz_ooc.store.backends.storage import COMMIT_LOCK, METADATA, LostRaceError, Storage
from blitz_ooc.store.format.manifest import DamageError

ATTEMPTS = 8
FIRST_WAIT_SECONDS = 0.1  # It doubles with each attempt.
_LEASE_SECONDS = 300
_LASTING_FAULTS = (FileNotFoundError, FileExistsError, PermissionError, NotImplementedError)


def diagnose(error: Exception) -> tuple[bool, str]:
    """Return whether a request's fault may pass, and what to do if it does not."""
    return not isinstance(error, _LASTING_FAULTS), "check the URL, the credentials and the network"


class Connection:
    """Sends the requests for one URL, each up to `ATTEMPTS` times."""

    def __init__(
        self, url: str, diagnose: Callable[[Exception], tuple[bool, str]], **options: Any
    ) -> None:
        self.url, self._diagnose = url, diagnose
        self.loop = import_extra("fsspec.asyn", "s3", "a store at a URL").get_loop()
        try:
            self.store = FsspecStore.from_url(url.rstrip("/"), options)
        except ImportError as error:
            raise MissingExtraError(f"{url} needs a package that is missing: {error}") from error
        except (OSError, TypeError, ValueError) as error:
            raise StoreError(f"{url} cannot be opened: {error}") from error

    def request(self, purpose: str, send: Callable[[], Coroutine[Any, Any, Result]]) -> Result:
        made = 0
        while True:
            try:
                return asyncio.run_coroutine_threadsafe(send(), self.loop).result()
            except (FileExistsError, StoreError):
                raise
            except Exception as error:  # Each client library has errors of its own.
                made, (may_pass, remedy) = made + 1, self._diagnose(error)
                if made == ATTEMPTS or not may_pass:
                    tries = f" in {made} attempts" if made > 1 else ""
                    cause = str(error) or type(error).__name__
                    raise StoreError(
                        f"{self.url}: could not {purpose}{tries}: {cause}; {remedy}"
                    ) from error
            time.sleep(FIRST_WAIT_SECONDS * 2 ** (made - 1) * random.uniform(0.5, 1))


class RemoteStorage(Storage):
    """A server that can do better than a lease has its own `fetch_manifest` and `commit`."""

    request_bytes = 2**21
    fetchers = 3
    client_bytes = 70 * MB
    grace_seconds = 24 * 3600
    has_writer_lock = False

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection.url, connection.url.rstrip("/"))
        self._store, self._request = connection.store, connection.request
        self._is_writing = False
        self._base: list[bytes | None] = []  # While writing, the manifest that was read first.

    def read(self, key: str) -> bytes:
        return self._get(key, None).tobytes()

    def read_range(self, key: str, offset: int, size: int) -> Array:
        return self._get(key, RangeByteRequest(offset, offset + size))

    def children(self, key: str = "") -> list[str]:
        async def listing() -> list[str]:
            self._store.fs.invalidate_cache()
            return [name.rstrip("/").rpartition("/")[2] async for name in self._store.list_dir(key)]

        return [name for name in self._request(f"list {key or 'it'}", listing) if name]

    @contextmanager
    def writing(self) -> Iterator[None]:
        self._is_writing = True
        try:
            yield
        except DamageError:  # The winner of a race deletes the loser's files.
            if self._base and self._base[0] != self.fetch_manifest():
                raise LostRaceError(self.location) from None
            raise
        finally:
            self._is_writing, self._base = False, []

    def write(self, key: str, parts: Sequence[bytes]) -> None:
        content = default_buffer_prototype().buffer.from_bytes(b"".join(parts))
        self._request(f"write {key}", lambda: self._store.set(key, content))

    def read_manifest(self) -> bytes | None:
        if not self._is_writing:
            return self.fetch_manifest()
        self._base = self._base or [self.fetch_manifest()]
        return self._base[0]

    def fetch_manifest(self) -> bytes | None:
        """Return the manifest as it is now, if there is one."""
        return super().read_manifest()

    def commit(self, manifest: bytes) -> None:
        """Compare and replace, under a lease: all that fsspec offers is to create exclusively."""
        with suppress(FileNotFoundError):
            if float(self.read(COMMIT_LOCK) or 0) < time.time():
                self.unlock()
        path, expiry = f"{self._store.path}/{COMMIT_LOCK}", b"%f" % (time.time() + _LEASE_SECONDS)
        try:
            self._request("lock it", lambda: self._store.fs._pipe_file(path, expiry, mode="create"))
        except FileExistsError:
            raise LostRaceError(self.location) from None
        try:
            if self.fetch_manifest() != self._base[0]:
                raise LostRaceError(self.location)
            self.write(METADATA, [manifest])
        finally:
            self.unlock()

    def unlock(self) -> None:
        self._request("unlock it", lambda: self._store.delete(COMMIT_LOCK))

    def delete(self, group: str) -> None:
        self._request(f"delete {group}", lambda: self._store.delete_dir(group))

    def _get(self, key: str, span: RangeByteRequest | None) -> Array:
        prototype = default_buffer_prototype()
        content = self._request(f"read {key}", lambda: self._store.get(key, prototype, span))
        if content is None:
            raise FileNotFoundError(key)
        self.count_read(len(content))
        return content.as_numpy_array().view(np.uint8)
