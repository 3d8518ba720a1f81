"""A store on S3, where a conditional PUT of the manifest is the commit."""

import asyncio
import atexit
import functools
from typing import Any

from blitz_ooc.errors import import_extra
from blitz_ooc.store.remote import RemoteStorage
from blitz_ooc.store.storage import METADATA

_PASSING_STATUSES = (408, 409, 429)  # Besides the server's own errors, from 500 on.
_PRECONDITION_FAILED = 412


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

    def commit(self, manifest: bytes) -> None:
        condition = {"IfMatch": self._etag} if self._etag else {"IfNoneMatch": "*"}

        async def put() -> bool:
            try:
                await self._fs._pipe_file(f"{self._store.path}/{METADATA}", manifest, **condition)
            except OSError as error:
                if _status(error) == _PRECONDITION_FAILED:
                    return False
                raise
            return True

        if not self._request("commit", put):
            raise self._lost_race()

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
            return status >= 500 or status in _PASSING_STATUSES or is_slow
        if isinstance(error, exceptions.BotoCoreError):  # The others are about the settings.
            passing = exceptions.ConnectionError, exceptions.HTTPClientError
            return isinstance(error, (*passing, exceptions.IncompleteReadError))
        return not isinstance(error, ValueError) and super()._may_pass(error)


def _reply(error: Exception) -> dict[str, Any]:
    """Return the server's reply that s3fs has turned into this error, if there was one."""
    return getattr(error.__cause__, "response", None) or {}


def _status(error: Exception) -> int:
    return int(_reply(error).get("ResponseMetadata", {}).get("HTTPStatusCode", 0))


@functools.cache
def _disconnect_at_exit(fs: Any, loop: asyncio.AbstractEventLoop) -> None:
    """Have the client closed, which s3fs leaves to the owner of an asynchronous file system."""
    atexit.register(lambda: fs._s3 and fs.close_session(loop, fs._s3creator))
