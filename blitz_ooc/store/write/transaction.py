"""One change to a store: new segments under new names, the commit, then clearing up."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from blitz_ooc.errors import StoreError
from blitz_ooc.store.backends.storage import METADATA, LostRaceError, NoConditionError, Storage
from blitz_ooc.store.format.manifest import GENERATION, SEGMENT, Manifest, group_metadata, new_name


class Transaction:
    """Writes that no reader sees until `commit`. `base` is the version that it replaces."""

    def __init__(self, storage: Storage, base: Manifest | None, keeps_generation: bool) -> None:
        self._storage, self._base = storage, base
        self.generation = base.generation if base and keeps_generation else new_name("generation")
        self._is_started = base is not None and keeps_generation
        self._created: list[str] = []

    def new_segment(self) -> str:
        """Return the path for one more segment."""
        if not self._is_started:
            self._created.append(self.generation)
            self._storage.write(f"{self.generation}/{METADATA}", [group_metadata({})])
            self._is_started = True
        self._created.append(f"{self.generation}/{new_name('segment')}")
        return self._created[-1]

    def commit(self, manifest: Manifest) -> Manifest:
        """Make `manifest` the store's, and delete what no version that may be read names."""
        # A rival whose files exist by now started from the old manifest, so it cannot commit.
        found = _groups(self._storage, self.generation)
        manifest = replace(manifest, retired=self._retired(found))
        created, self._created = self._created, []  # A commit that fails may yet have happened.
        try:
            self._storage.commit(manifest.serialise())
        except NoConditionError:
            self._created = created
            raise
        except LostRaceError:
            # A commit whose reply was lost is sent again, and then loses to itself.
            winner = self._winner()
            if manifest.segments[-1] not in winner.segments:
                self._created = [] if self.generation in winner.retired else created
                raise
        _delete_unnamed(self._storage, found, manifest)
        return manifest

    def abandon(self) -> None:
        """Delete all that has been written and not committed."""
        for group in reversed(self._created):
            with suppress(OSError, StoreError):
                self._storage.delete(group)
        self._is_started = self._is_started and self.generation not in self._created
        self._created = []

    def _winner(self) -> Manifest:
        try:
            return Manifest.parse(self._storage.read(METADATA), self._storage.location)
        except FileNotFoundError:  # A rival is still making the first commit.
            return Manifest(self.generation)

    def _retired(self, found: list[str]) -> dict[str, int]:
        """Return the generations that stay for readers which cannot hold them."""
        now, grace = int(time.time()), self._storage.grace_seconds
        if self._base is None:
            return {}
        retired = self._base.retired | {self._base.generation: now}
        return {
            name: since
            for name, since in retired.items()
            if name in found and name != self.generation and grace and now < since + grace
        }


@contextmanager
def transaction(
    storage: Storage, base: Manifest | None, *, keeps_generation: bool
) -> Iterator[Transaction]:
    """Yield a transaction on a storage that is open for writing."""
    if base is not None:
        clear_leftovers(storage, base)
    change = Transaction(storage, base, keeps_generation)
    try:
        yield change
    finally:
        change.abandon()


def clear_leftovers(storage: Storage, manifest: Manifest | None) -> None:
    """Free the space that dead writers took, where a lock shows that they are dead."""
    if storage.has_writer_lock:
        manifest = manifest or Manifest(new_name("generation"))
        _delete_unnamed(storage, _groups(storage, manifest.generation), manifest)


def _groups(storage: Storage, generation: str) -> list[str]:
    """Return every generation, and the segments of one."""
    segments = filter(SEGMENT.fullmatch, storage.children(generation))
    generations = filter(GENERATION.fullmatch, storage.children())
    return [*(f"{generation}/{name}" for name in segments), *generations]


def _delete_unnamed(storage: Storage, found: list[str], manifest: Manifest) -> None:
    named = {manifest.generation, *manifest.retired, *(each.path for each in manifest.segments)}
    for group in found:
        if group not in named:
            with suppress(OSError, StoreError):  # The next writer tries again.
                storage.delete(group)
