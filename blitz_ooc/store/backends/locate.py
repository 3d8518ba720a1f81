"""From a path or URL to its storage, and whether a store lies there."""

import os
import re
from typing import TypeAlias

from blitz_ooc.errors import OptionError, StoreError
from blitz_ooc.store.backends.local import LocalStorage
from blitz_ooc.store.backends.storage import COMMIT_LOCK, METADATA, WRITER_LOCK, Storage
from blitz_ooc.store.format.manifest import FORMAT, GENERATION, DamageError, Manifest

Location: TypeAlias = str | os.PathLike[str]

_URL = re.compile(r"(\w+::)*[A-Za-z][A-Za-z0-9+.-]+://")
_LEFTOVER = re.compile(rf"{GENERATION.pattern}|\.zarr\.json\.\w+\.draft")


def open_storage(location: Location) -> Storage:
    if not isinstance(location, str | os.PathLike) or not os.fspath(location):
        raise OptionError(f"a store is a path or a URL, not {location!r:.60}")
    text = re.sub("^(file|local)://", "", os.fspath(location))
    if not _URL.match(text):
        return LocalStorage(text)
    if text.startswith(("s3://", "s3a://")):
        from blitz_ooc.store.backends.s3 import S3Storage

        return S3Storage(text)
    from blitz_ooc.store.backends.remote import Connection, RemoteStorage, diagnose

    return RemoteStorage(Connection(text, diagnose))


def is_store(location: Location) -> bool:
    """Return whether `location` is a URL, or a folder with a store, even a damaged one."""
    if _URL.match(os.fspath(location)):
        return True
    return os.path.isdir(location) and holds_store(open_storage(location))


def holds_store(storage: Storage) -> bool:
    """Return whether this product wrote there, whatever has become of it since."""
    names = storage.children()
    if any(map(GENERATION.fullmatch, names)):
        return True
    return METADATA in names and f'"{FORMAT}"'.encode() in (storage.read_manifest() or b"")


def is_vacant(storage: Storage) -> bool:
    """Return whether nothing lies there but what a writer that never committed has left."""
    names = set(storage.children()) - {"lost+found", WRITER_LOCK, COMMIT_LOCK}
    if storage.has_writer_lock and not storage.was_interrupted:
        return not names  # Any segments there have lost their manifest.
    return all(map(_LEFTOVER.fullmatch, names))


def load_manifest(storage: Storage) -> Manifest:
    content = storage.read_manifest()
    if content is not None and (f'"{FORMAT}"'.encode() in content or holds_store(storage)):
        return Manifest.parse(content, storage.location)
    if holds_store(storage):
        raise DamageError(storage.location, f"{METADATA} is missing")
    exists = storage.children() or os.path.exists(storage.address)
    cause = "is not a blitz-ooc store" if exists else "does not exist"
    raise StoreError(f"{storage.location} {cause}; make a store with 'blitz-ooc convert'")
