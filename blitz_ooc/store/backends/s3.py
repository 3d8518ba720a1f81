"""A store on S3, where a conditional PUT of the manifest is the commit."""

import asyncio
import atexit
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from blitz_ooc.errors import import_extra
from blitz_ooc.store.backends.remote import RemoteStorage
from blitz_ooc.store.backends.storage import COMMIT_LOCK, METADATA, NoConditionError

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
        super().__init__(url, config_kwargs=client, max_concurrency=1, use_listings_cache=False)
        self._fs = self._store.fs
        self._fs.retries = 1
        self._etag: str | None = None  # Of the manifest that was read last.
        _disconnect_at_exit(self._fs, self._loop)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Refuse at once, and not after the uploads, where no commit could have a condition."""
        self._request("connect", self._check_client)
        self._check_server()
        with super().writing():
            yield

    def commit(self, manifest: bytes) -> None:
        etag = self._etag
        # Ceph is reported to match an ETag only without the quotes that HTTP asks for.
        spellings = dict.fromkeys((etag, etag.strip('"'))) if etag else ()
        for condition in [{"IfMatch": each} for each in spellings] or [{"IfNoneMatch": "*"}]:
            if self._request("commit", functools.partial(self._put, METADATA, manifest, condition)):
                return
            self._fetch_manifest()
            if self._etag != etag:
                raise self._lost_race()
        raise self._no_condition(
            "the server answers 412 Precondition Failed to a conditional write, although "
            f"{METADATA} has not changed"
        )

    async def _put(self, key: str, content: bytes, condition: dict[str, str]) -> bool:
        """Write, and return whether the condition held."""
        bucket, path, _ = self._fs.split_path(f"{self._store.path}/{key}")
        try:
            await self._fs._call_s3(
                "put_object", Bucket=bucket, Key=path, Body=content, **condition
            )
        except OSError as error:
            if _status(error) == _PRECONDITION_FAILED:
                return False
            if _status(error) == _NOT_IMPLEMENTED:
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
            was_written = asyncio.run_coroutine_threadsafe(trial, self._loop).result()
        except NoConditionError:
            self.write(COMMIT_LOCK, [])  # If this fails too, the condition was not the cause.
            self._unlock()
            raise
        except Exception:  # Amazon's own answer is 404, since there is nothing to match.
            return
        if was_written:
            self._unlock()

    def _no_condition(self, cause: str) -> NoConditionError:
        return NoConditionError(
            f"{self.location} was not written: {cause}, and without a condition two writers "
            "could damage the store; write it on a local disk, and copy it there"
        )

    def _fetch_manifest(self) -> bytes | None:
        bucket, key, _ = self._fs.split_path(f"{self._store.path}/{METADATA}")

        async def get() -> tuple[bytes | None, str | None]:
            try:
                reply = await self._fs._call_s3("get_object", Bucket=bucket, Key=key)
            except FileNotFoundError as error:
                if _reply(error).get("Error", {}).get("Code") == "NoSuchBucket":
                    raise
                return None, None
            async with reply["Body"]:
                return await reply["Body"].read(), reply["ETag"]

        content, self._etag = self._request(f"read {METADATA}", get)
        self._count(len(content or b""))
        return content

    def _may_pass(self, error: Exception) -> bool:
        from botocore import exceptions

        if status := _status(error):
            is_slow = _reply(error).get("Error", {}).get("Code") == "RequestTimeout"
            is_down = status >= 500 and status != _NOT_IMPLEMENTED
            return is_down or status in _PASSING_STATUSES or is_slow
        if isinstance(error, exceptions.BotoCoreError):  # The others are about the settings.
            passing = exceptions.ConnectionError, exceptions.HTTPClientError
            return isinstance(error, (*passing, exceptions.IncompleteReadError))
        return not isinstance(error, ValueError) and super()._may_pass(error)

    def _remedy(self, error: Exception) -> str:
        if _status(error) == _NOT_IMPLEMENTED:
            return "the server does not implement this request (501)"
        return super()._remedy(error)


def _reply(error: Exception) -> dict[str, Any]:
    """Return the server's reply that s3fs has turned into this error, if there was one."""
    return getattr(error.__cause__, "response", None) or {}


def _status(error: Exception) -> int:
    return int(_reply(error).get("ResponseMetadata", {}).get("HTTPStatusCode", 0))


@functools.cache
def _disconnect_at_exit(fs: Any, loop: asyncio.AbstractEventLoop) -> None:
    """Have the client closed, which s3fs leaves to the owner of an asynchronous file system."""
    atexit.register(lambda: fs._s3 and fs.close_session(loop, fs._s3creator))
