"""Merging a store's newest segments as part of an append, so that they stay few.

A segment is merged with all newer ones once they have grown to a share of its size. So sizes fall
geometrically, and a row is rewritten a logarithmic number of times.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from blitz_ooc.errors import StoreError
from blitz_ooc.progress import StageListener
from blitz_ooc.runtime.log import log
from blitz_ooc.store.format.manifest import Manifest
from blitz_ooc.store.write.rewrite import Rewriter
from blitz_ooc.store.write.transaction import Transaction

FEW_SEGMENTS = 8  # So many are left as they are: each slows a scan, but merging costs writes.
# A smaller share leaves fewer segments, but rewrites more. With this one, a year of equal appends
# rewrites a row about 4 times.
_DUE_SHARE = 0.5
_DISK_MARGIN = 2  # The merged segment may compress worse, and the commit needs room after it.


def consolidate(
    change: Transaction,
    manifest: Manifest,
    memory: int,
    threads: int,
    scratch: Path,
    progress: StageListener,
) -> Manifest:
    """Return `manifest` with the segments that are due merged, as far as that can be done."""
    if not (due := due_segments(manifest)):
        return manifest
    try:
        with change.attempt():
            if (first := _first_affordable(change, manifest, due, memory)) is None:
                return manifest
            old, count = Rewriter(change.storage, manifest, first), len(manifest.segments) - first
            span = range(old.edges.item(-1))
            log.info("merging the newest %d segments, of %d rows", count, len(span))
            merged = old.write(
                change,
                [span],
                memory - old.held_bytes,
                threads,
                scratch,
                lambda _, done, total: progress("merge", done, total),
            )
    except (OSError, StoreError) as error:
        cause = getattr(error, "in_flags", error)
        log.warning("the rows are appended, but no segments are merged: %s", cause)
        return manifest
    return replace(manifest, segments=manifest.segments[:first] + merged)


def due_segments(manifest: Manifest) -> list[int]:
    """Return the number of each segment that is due to be merged with all after it, ascending."""
    if len(manifest.segments) <= FEW_SEGMENTS:
        return []
    due: list[int] = []
    first_row, newer, is_narrow = manifest.n_rows, 0, manifest.dtype.itemsize == 4
    are_decimal, are_any_rounded = True, False
    for number, entry in reversed(list(enumerate(manifest.segments))):
        first_row -= entry.n_rows
        are_decimal &= entry.decimal
        are_any_rounded |= entry.decimal and not entry.exact
        # Decimals that share a float32 segment with other values could never be restored.
        if first_row < manifest.cut_rows or (is_narrow and are_any_rounded and not are_decimal):
            break
        size = entry.nnz + entry.n_rows
        if newer >= _DUE_SHARE * size:
            due.append(number)
        newer += size
    return due[::-1]


def _first_affordable(
    change: Transaction, manifest: Manifest, due: Sequence[int], memory: int
) -> int | None:
    """Return the oldest of the due segments whose merge fits the memory and the disk."""
    old, free = Rewriter(change.storage, manifest, due[0]), change.storage.free_bytes()
    for first in due:
        span = range(old.edges.item(first - due[0]), old.edges.item(-1))
        if _DISK_MARGIN * sum(entry.size_bytes for entry in manifest.segments[first:]) > free:
            lacking = "free disk space"
        elif old.held_bytes + old.least_bytes(span) > memory:
            lacking = "--mem"
        else:
            return first
    log.info(
        "the store keeps its %d segments: merging needs more %s", len(manifest.segments), lacking
    )
    return None
