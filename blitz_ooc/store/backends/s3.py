"""A store on S3, where a conditional PUT of the manifest is the commit."""

import asyncio
import atexit
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from blitz_ooc.errors import import_extra
from blitz_ooc.store.backends.remote import Connection, RemoteStorage, diagnose
from blitz_ooc.store.backends.storage import COMMIT_LOCK, METADATA, LostRaceError, NoConditionError

_PASSING_STATUSES = (408, 409, 429)  # Besides the server's own errors, from 500 on.
_PRECONDITION_FAILED = 412
_NOT_IMPLEMENTED = 501
_NO_ETAG = f'"{"0" * 32}"'


class S3Storage(RemoteStorage):
    def __init__(self, url: str) -> None:
        import_extra("s3fs", "s3", "a store on S3")
        from fsspec.config import conf

        # The layers below retry too, and the attempts of all would multiply.
        client = conf.get("s3", {}).get("config_kwargs", {}) | {"retries": {"max_attempts": 0}}
        self._connection = Connection(
            url, _diagnose, config_kwargs=client, max_concurrency=1, use_listings_cache=False
        )
        super().__init__(self._connection)
        self._fs = self._connection.store.fs
        self._fs.retries = 1
        self._etag: str | None = None  # Of the manifest that was read last.
        _disconnect_at_exit(self._fs, self._connection.loop)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Refuse at once, and not after the uploads, where no commit could have a condition."""
        self._connection.request("connect", self._check_client)
        self._check_server()
        with super().writing():
            yield

    def fetch_manifest(self) -> bytes | None:
        async def get() -> tuple[bytes | None, str | None]:
            try:
                reply = await self._call("get_object", METADATA)
            except FileNotFoundError as error:
                if _answer(error)[1] == "NoSuchBucket":
                    raise
                return None, None
            async with reply["Body"]:
                return await reply["Body"].read(), reply["ETag"]

        content, self._etag = self._connection.request(f"read {METADATA}", get)
        self.count_read(len(content or b""))
        return content

    def commit(self, manifest: bytes) -> None:
        etag = self._etag
        # Ceph is reported to match an ETag only without the quotes that HTTP asks for.
        spellings = dict.fromkeys((etag, etag.strip('"'))) if etag else ()
        for condition in [{"IfMatch": each} for each in spellings] or [{"IfNoneMatch": "*"}]:
            put = functools.partial(self._put, METADATA, manifest, condition)
            if self._connection.request("commit", put):
                return
            self.fetch_manifest()
            if self._etag != etag:
                raise LostRaceError(self.location)
        raise self._no_condition(
            "the server answers 412 Precondition Failed to a conditional write, although "
            f"{METADATA} has not changed"
        )

    async def _put(self, key: str, content: bytes, condition: dict[str, str]) -> bool:
        """Write, and return whether the condition held."""
        try:
            await self._call("put_object", key, Body=content, **condition)
        except OSError as error:
            if _answer(error)[0] == _PRECONDITION_FAILED:
                return False
            if _answer(error)[0] == _NOT_IMPLEMENTED:
                raise self._no_condition(
                    "the server answers 501 Not Implemented to a conditional write "
                    "(If-Match or If-None-Match)"
                ) from error
            raise
        return True

    async def _check_client(self) -> None:
        """s3fs drops, without a word, every argument that botocore does not know."""
        import botocore

        conditions = {"IfMatch": _NO_ETAG, "IfNoneMatch": "*"}
        client = await self._fs.set_session()
        if self._fs._filter_kwargs(client.put_object, conditions) != conditions:
            raise NoConditionError(
                f"{self.location} was not written: botocore {botocore.__version__} cannot send "
                "the condition (If-Match) that keeps two writers from damaging a store; "
                "install botocore 1.35.69 or later, with an aiobotocore that allows it"
            )

    def _check_server(self) -> None:
        """Try a write whose condition cannot hold. Other faults are left to the real requests."""
        trial = self._put(COMMIT_LOCK, b"", {"IfMatch": _NO_ETAG})
        try:
            was_written = asyncio.run_coroutine_threadsafe(trial, self._connection.loop).result()
        except NoConditionError:
            self.write(COMMIT_LOCK, [])  # If this fails too, the condition was not the cause.
            self.unlock()
            raise
        except Exception:  # Amazon's own answer is 404, since there is nothing to match.
            return
        if was_written:
            self.unlock()

    def _no_condition(self, cause: str) -> NoConditionError:
        return NoConditionError(
            f"{self.location} was not written: {cause}, and without a condition two writers "
            "could damage the store; write it on a local disk, and copy it there"
        )

    async def _call(self, method: str, key: str, **arguments: Any) -> Any:
        bucket, path, _ = self._fs.split_path(f"{self._connection.store.path}/{key}")
        return await self._fs._call_s3(method, Bucket=bucket, Key=path, **arguments)


def _diagnose(error: Exception) -> tuple[bool, str]:
    from botocore import exceptions

    (may_pass, remedy), (status, code) = diagnose(error), _answer(error)
    if status == _NOT_IMPLEMENTED:
        return False, "the server does not implement this request (501)"
    if status:
        return status >= 500 or status in _PASSING_STATUSES or code == "RequestTimeout", remedy
    if isinstance(error, exceptions.BotoCoreError):  # The others are about the settings.
        passing = exceptions.ConnectionError, exceptions.HTTPClientError
        return isinstance(error, (*passing, exceptions.IncompleteReadError)), remedy
    return may_pass and not isinstance(error, ValueError), remedy


def _answer(error: Exception) -> tuple[int, str | None]:
    """Return the status and the code of the reply that s3fs has turned into this error, if any."""
    reply = getattr(error.__cause__, "response", None) or {}
    status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
    return int(status), reply.get("Error", {}).get("Code")


@functools.cache
def _disconnect_at_exit(fs: Any, loop: asyncio.AbstractEventLoop) -> None:
    """Have the client closed, which s3fs leaves to the owner of an asynchronous file system."""
    atexit.register(lambda: fs._s3 and fs.close_session(loop, fs._s3creator))
