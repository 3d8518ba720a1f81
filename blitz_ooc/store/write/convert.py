"""Writing rows into a store: a new one, in place of an old one, or at its end."""

import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from blitz_ooc.cluster import Cluster
from blitz_ooc.errors import DataError, OptionError, StoreError
from blitz_ooc.options import ConvertOptions
from blitz_ooc.progress import StageListener
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.runtime.threads import default_threads
from blitz_ooc.store.backends.locate import holds_store, is_vacant, load_manifest
from blitz_ooc.store.backends.storage import Storage
from blitz_ooc.store.format.labels import describe_new_classes
from blitz_ooc.store.format.manifest import (
    Append,
    Manifest,
    canonical,
    check_version,
    digest,
)
from blitz_ooc.store.write.consolidate import consolidate
from blitz_ooc.store.write.conversion import TRAITS_VERSION, Conversion, Taken
from blitz_ooc.store.write.spread import SpreadConversion
from blitz_ooc.store.write.transaction import Transaction, WriteReport, clear_leftovers
from blitz_ooc.traits import EVENT, OFFSET, EventValue, event_rule, event_text, lone_event


def convert_rows(
    inputs: Any,
    storage: Storage,
    options: ConvertOptions,
    progress: StageListener,
    cluster: Cluster | None = None,
) -> WriteReport:
    """Read `inputs` once and commit them to `storage`, or else leave it as it was."""
    start = time.monotonic()
    with storage.writing(), ExitStack() as stack:
        base, is_occupied = _existing(storage, options)
        change = stack.enter_context(closing(Transaction(storage, base, options.append)))
        kept = base if base and options.append else Manifest(change.generation)
        options = replace(options, sum_duplicates=options.sum_duplicates or kept.sum_duplicates)
        options = replace(options, scratch=options.scratch or storage.scratch_folder)
        how = change, options, kept, progress, stack
        conversion = SpreadConversion(cluster, *how) if cluster else Conversion(*how)
        taken = conversion.read(inputs)
        hashes = [append.content_hash for append in base.appends] if base else []
        is_repeat = options.append or (len(hashes) == 1 and not options.overwrite)
        if base and is_repeat and taken.content_hash in hashes:
            log.warning("%s already holds these rows; nothing was added", storage.location)
            return WriteReport.of("unchanged", base, start, 0, taken.n_skipped, dropped=0)
        if is_occupied and not (options.append or options.overwrite):
            raise _exists(storage)
        manifest = _extended(kept, taken, options)
        manifest = replace(manifest, segments=kept.segments + conversion.write())
        if options.segment_rows or (cluster and not kept.segments):  # No append is to merge these.
            manifest = replace(manifest, cut_rows=manifest.n_rows)
        if kept.segments and options.merge:
            memory, threads = Budget(options.mem).free - storage.client_bytes, options.threads
            resources = memory, threads or default_threads(), options.scratch or Path()
            manifest = consolidate(change, manifest, *resources, progress)
        manifest = change.commit(manifest)
        if news := describe_new_classes(
            kept.class_counts, manifest.class_counts, manifest.text_labels
        ):
            log.warning("%s: %s", storage.location, news)
        _log_events(kept.event_values, manifest.event_values)
    status = "created" if not is_occupied else "appended" if options.append else "replaced"
    return WriteReport.of(status, manifest, start, taken.n_rows, taken.n_skipped, dropped=0)


def _extended(kept: Manifest, taken: Taken, options: ConvertOptions) -> Manifest:
    """Return the manifest with the new rows, but for their segments."""
    columns = taken.encoding and [each.name for each in taken.encoding.columns]
    return replace(
        kept,
        appends=(*kept.appends, Append(taken.content_hash, kept.n_rows, taken.n_rows)),
        class_counts=taken.class_counts,
        names_checksum=None if columns is None else digest(canonical(columns)),
        sum_duplicates=options.sum_duplicates,
        encoding=taken.encoding,
        version=_version(kept, taken, options.format_version),
        keeps_version=kept.is_fixed or options.format_version is not None,
        has_offsets=OFFSET.vector in taken.traits,
        event_values=taken.event_values,
    )


def _version(kept: Manifest, taken: Taken, asked: int | None) -> int:
    """Return the format to write. A store that a program may depend on keeps its own."""
    need = taken.encoding.beyond_version_1 if taken.encoding else None
    if asked and asked < kept.version:
        raise OptionError(f"--format-version {asked}: the store has format {kept.version} already")
    if {OFFSET.vector, EVENT.vector} & set(taken.traits):
        return TRAITS_VERSION
    if need and (asked == 1 or (asked is None and kept.is_fixed and kept.version == 1)):
        raise DataError(
            f"store format 1 holds only numbers, but {need}; give --format-version 2, which "
            "older versions of blitz-ooc cannot read"
        )
    version = max(kept.version, asked or 1, 2 if need else 1)
    if kept.segments and version > kept.version and asked is None:
        log.warning("the store moves to format %d, because %s", version, need)
    return version


def _log_events(before: Sequence[EventValue], after: Sequence[EventValue]) -> None:
    """Say what the values of the events mean, if that is news."""
    if len(before) == len(after):
        return
    if (rule := event_rule(after)) is None:
        log.warning("%s", lone_event(after[0]))
        return
    censored, event = map(event_text, rule)
    if before and event_rule(before) not in (None, rule):
        log.warning(
            "from now on %s is an event and %s is not, in earlier rows too", event, censored
        )
    else:
        log.info("events: %s is an event, and %s is not", event, censored)


def _existing(storage: Storage, options: ConvertOptions) -> tuple[Manifest | None, bool]:
    """Return the manifest, if a sound one is there, and whether any store is."""
    content = storage.read_manifest()
    if content is None and is_vacant(storage):
        clear_leftovers(storage, None)
        return None, False
    if not holds_store(storage):
        raise StoreError(
            f"{storage.location} is not empty and is not a blitz-ooc store, so it is never "
            "replaced; choose another path"
        )
    if options.overwrite:
        check_version(content or b"", storage.location)
        try:
            return Manifest.parse(content or b"", storage.location), True
        except StoreError:
            return None, True
    # A writer that died just after its commit is run again with the same command.
    if not options.append and not storage.was_interrupted:
        raise _exists(storage)
    return load_manifest(storage), True


def _exists(storage: Storage) -> StoreError:
    return StoreError(
        f"{storage.location} already exists; give --overwrite to replace it, or --append to add "
        "to it"
    )
