"""Checking every file of a store, and naming each that is damaged or missing."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from blitz_ooc.progress import StageListener
from blitz_ooc.runtime.memory import MB, Budget
from blitz_ooc.runtime.threads import ordered_map
from blitz_ooc.store.backends.storage import METADATA, Storage
from blitz_ooc.store.format.manifest import DamageError, group_metadata
from blitz_ooc.store.format.segment import Segment
from blitz_ooc.store.read.store import Store

_THREAD_BYTES = 22 * MB  # The largest file, as it arrives and as it is checked.


@dataclass(frozen=True)
class Verification:
    """What `verify` found: a line for each damaged or missing file or chunk."""

    n_chunks: int
    problems: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.problems

    def as_dict(self) -> dict[str, Any]:
        """Return the findings as JSON can hold them."""
        return {"ok": self.ok, "n_chunks": self.n_chunks, "problems": list(self.problems)}


def verify_store(
    store: Store, budget: Budget, threads: int, progress: StageListener
) -> Verification:
    storage, manifest = store.storage, store.manifest
    budget.reserve(storage.client_bytes + _THREAD_BYTES, "verify this store")
    threads = min(threads + storage.fetchers, 1 + budget.share(1) // _THREAD_BYTES)
    problems = _check_file(storage, f"{manifest.generation}/{METADATA}", group_metadata({}))
    n_chunks, before, total = 0, storage.bytes_read, manifest.size_bytes
    for entry in manifest.segments:
        try:
            segment = Segment(storage, entry)
        except DamageError as error:
            problems.append(error.problem)
            continue
        n_chunks += sum(array.n_chunks for array in segment.arrays.values())
        checks = _checks(storage, segment)
        for found in ordered_map(lambda check: check(), checks, threads, 2 * threads):
            problems += found
            progress("verify", storage.bytes_read - before, total)
    return Verification(n_chunks, tuple(problems))


def _checks(storage: Storage, segment: Segment) -> Iterator[Callable[[], list[str]]]:
    for array in segment.arrays.values():
        metadata = array.chunking.metadata(array.length)
        yield partial(_check_file, storage, f"{array.path}/{METADATA}", metadata)
        for shard in range(array.n_shards):
            yield partial(array.check_shard, shard)


def _check_file(storage: Storage, key: str, expected: bytes) -> list[str]:
    try:
        return [] if storage.read(key) == expected else [f"{key} is not as it was written"]
    except FileNotFoundError:
        return [f"{key} is missing"]
