"""One change to a store: new segments under new names, the commit, then clearing up."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from blitz_ooc.errors import StoreError
from blitz_ooc.runtime.memory import peak_rss
from blitz_ooc.store.backends.storage import METADATA, LostRaceError, NoConditionError, Storage
from blitz_ooc.store.format.manifest import GENERATION, SEGMENT, Manifest, group_metadata, new_name


@dataclass(frozen=True)
class WriteReport:
    """What `convert` or `compact` did, and the store as it now stands."""

    status: str  # created, replaced, appended, compacted or unchanged
    rows_added: int
    rows_skipped: int
    rows_dropped: int
    n_rows: int
    nnz: int
    segments: int
    dtype: str
    size_bytes: int
    fingerprint: str
    peak_rss_bytes: int
    seconds: float

    @classmethod
    def of(
        cls, status: str, now: Manifest, start: float, added: int, skipped: int, dropped: int
    ) -> Self:
        """Return the report of work that began at the monotonic time `start`."""
        store = now.n_rows, now.nnz, len(now.segments), now.dtype.name, now.size_bytes
        seconds = time.monotonic() - start
        return cls(status, added, skipped, dropped, *store, now.fingerprint, peak_rss(), seconds)

    def as_dict(self) -> dict[str, Any]:
        """Return the report as JSON can hold it."""
        return asdict(self)


class Transaction:
    """Writes that no reader sees until `commit`. `base` is the version that it replaces.

    The storage must be open for writing.
    """

    def __init__(self, storage: Storage, base: Manifest | None, keeps_generation: bool) -> None:
        if base is not None:
            clear_leftovers(storage, base)
        self.storage, self._base = storage, base
        self.generation = base.generation if base and keeps_generation else new_name("generation")
        self._is_started = base is not None and keeps_generation
        self._created: list[str] = []

    @classmethod
    def joining(cls, storage: Storage, generation: str) -> Self:
        """Return the means to write segments for another process, which has begun and commits."""
        change = cls(storage, None, keeps_generation=False)
        change.generation, change._is_started = generation, True
        return change

    def begin(self) -> None:
        """Make the generation's group, if it is new."""
        if not self._is_started:
            self._created.append(self.generation)
            self.storage.write(f"{self.generation}/{METADATA}", [group_metadata({})])
            self._is_started = True

    def new_segment(self) -> str:
        """Return the path for one more segment."""
        self.begin()
        self._created.append(f"{self.generation}/{new_name('segment')}")
        return self._created[-1]

    def hand_over(self) -> list[str]:
        """Make all that was written durable, and return its groups for the other to `adopt`."""
        self.storage.flush()
        created, self._created = self._created, []
        return created

    def adopt(self, groups: Iterable[str]) -> None:
        self._created += groups

    def commit(self, manifest: Manifest) -> Manifest:
        """Make `manifest` the store's, and delete what no version that may be read names."""
        # A rival whose files exist by now started from the old manifest, so it cannot commit.
        found = _groups(self.storage, self.generation)
        manifest = replace(manifest, retired=self._retired(found, manifest))
        created, self._created = self._created, []  # A commit that fails may yet have happened.
        try:
            self.storage.commit(manifest.serialise())
        except NoConditionError:
            self._created = created
            raise
        except LostRaceError:
            # A commit whose reply was lost is sent again, and then loses to itself.
            winner, last = self._winner(), manifest.segments[-1]
            if last not in winner.segments and last.path not in winner.retired:
                self._created = [] if self.generation in winner.retired else created
                raise
        _delete_unnamed(self.storage, found, manifest)
        return manifest

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Delete what was written inside, if that ends in an error."""
        before = len(self._created)
        try:
            yield
        except Exception:
            self._discard(before)
            raise

    def close(self) -> None:
        """Delete all that has been written and not committed. Writing may begin again."""
        self._discard(0)

    def clear_strays(self) -> None:
        """Delete what other processes have written for it, where no rival can have done so."""
        if self.storage.has_writer_lock and self._base is not None:
            clear_leftovers(self.storage, self._base)

    def _discard(self, first: int) -> None:
        for group in reversed(self._created[first:]):
            with suppress(OSError, StoreError):
                self.storage.delete(group)
        self._is_started = self._is_started and self.generation not in self._created[first:]
        del self._created[first:]

    def _winner(self) -> Manifest:
        try:
            return Manifest.parse(self.storage.read(METADATA), self.storage.location)
        except FileNotFoundError:  # A rival is still making the first commit.
            return Manifest(self.generation)

    def _retired(self, found: list[str], manifest: Manifest) -> dict[str, int]:
        """Return the groups that stay for readers: those that no hold on them protects.

        Without a grace period these are segments, which stay until `clear_leftovers` takes them.
        """
        now, grace = int(time.time()), self.storage.grace_seconds
        if self._base is None:
            return {}
        retired = self._base.retired | dict.fromkeys(_named(self._base) - _named(manifest), now)
        return {
            name: since
            for name, since in retired.items()
            if name in found and (now < since + grace if grace else not GENERATION.fullmatch(name))
        }


def clear_leftovers(storage: Storage, manifest: Manifest | None) -> None:
    """Free the space of dead writers and of merged segments, where locks show that it is unused."""
    if storage.has_writer_lock:
        manifest = manifest or Manifest(new_name("generation"))
        if manifest.retired and not storage.is_held(manifest.generation):
            manifest = replace(manifest, retired={})
        _delete_unnamed(storage, _groups(storage, manifest.generation), manifest)


def _groups(storage: Storage, generation: str) -> list[str]:
    """Return every generation, and the segments of one."""
    segments = filter(SEGMENT.fullmatch, storage.children(generation))
    generations = filter(GENERATION.fullmatch, storage.children())
    return [*(f"{generation}/{name}" for name in segments), *generations]


def _named(manifest: Manifest) -> set[str]:
    return {manifest.generation, *(each.path for each in manifest.segments)}


def _delete_unnamed(storage: Storage, found: list[str], manifest: Manifest) -> None:
    named = {*_named(manifest), *manifest.retired}
    for group in found:
        if group not in named:
            with suppress(OSError, StoreError):  # The next writer tries again.
                storage.delete(group)
