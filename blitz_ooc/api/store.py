"""Making, growing, compacting, describing and checking a store."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

from blitz_ooc.api.signatures import takes
from blitz_ooc.cluster import Costs
from blitz_ooc.options import CompactOptions, ConvertOptions, Resources
from blitz_ooc.progress import StageListener
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import Budget, format_size
from blitz_ooc.runtime.threads import default_threads
from blitz_ooc.store import Store, open_store
from blitz_ooc.store.backends.locate import Location, open_storage
from blitz_ooc.store.format.labels import label_text
from blitz_ooc.store.format.manifest import DamageError
from blitz_ooc.store.verify import Verification, verify_store
from blitz_ooc.store.write import spread
from blitz_ooc.store.write.compact import compact_store
from blitz_ooc.store.write.convert import convert_rows
from blitz_ooc.store.write.transaction import WriteReport
from blitz_ooc.traits import EventValue, event_rule


@dataclass(frozen=True)
class StoreInfo:
    """What a store holds."""

    n_rows: int
    n_features: int  # The non-empty columns.
    nnz: int
    max_feature_id: int
    labels: dict[str, int] | None  # The rows with each label; None if they are too many.
    weighted: bool
    named_features: bool
    segments: int
    appends: int
    dtype: str
    codec: str
    size_bytes: int
    least_mem: str  # Of a fit with the default options.
    least_mem_bytes: int
    fingerprint: str
    format_version: int
    columns: dict[str, str] | None = None  # The kind of each, if the rows came from tables.
    offsets: bool = False
    events: dict[str, str] | None = None  # What each value means, if the rows have events.

    def as_dict(self) -> dict[str, Any]:
        """Return the description as JSON can hold it."""
        return asdict(self)


@takes(ConvertOptions)
def convert(
    inputs: Any,
    store: Location | Store,
    *,
    progress: StageListener | None = None,
    client: Any = None,
    **options: Any,
) -> Store:
    """Write rows into the store at a path or URL, and return it, open.

    Args:
        inputs: A path, several paths, `(X, y)`, `(X, y, weights)`, a data frame that has the
            labels too, or an iterable of such blocks.
        store: Where to write.
        progress: Called with a stage, the amount done, and the total if that is known.
        client: A Dask client, whose workers then convert the files.
    """
    write_store(inputs, store, progress=progress, client=client, **options)
    return open_store(_location(store))


def write_store(
    inputs: Any,
    store: Location | Store,
    *,
    progress: StageListener | None = None,
    client: Any = None,
    **options: Any,
) -> WriteReport:
    """Do as `convert` does, but return a report of it."""
    settings, storage = ConvertOptions.from_keywords(**options), open_storage(_location(store))
    if flag := settings.cluster_flag(client):
        if (obstacle := spread.obstacle(inputs, settings)) is None:
            from blitz_ooc.distributed.opening import open_cluster

            with open_cluster(settings, client, settings.scratch) as cluster:
                report = convert_rows(inputs, storage, settings, progress or _ignore, cluster)
            return replace(report, peak_rss_bytes=Costs.of(cluster).peak_rss_bytes)
        log.warning("converting in this process, in spite of %s, because %s", flag, obstacle)
    return convert_rows(inputs, storage, settings, progress or _ignore)


@takes(CompactOptions)
def compact(
    store: Location | Store, *, progress: StageListener | None = None, **options: Any
) -> WriteReport:
    """Merge a store's segments. A `Store` that is already open goes on reading the old ones."""
    settings = CompactOptions.from_keywords(**options)
    return compact_store(open_storage(_location(store)), settings, progress or _ignore)


@takes(Resources)
def verify(
    store: Location | Store, *, progress: StageListener | None = None, **options: Any
) -> Verification:
    """Check every file of a store against its checksums. Damage is reported, not raised."""
    settings = Resources.from_keywords(**options)
    budget, threads = Budget(settings.mem), settings.threads or default_threads()
    try:
        with open_store(store) as opened:
            return verify_store(opened, budget, threads, progress or _ignore)
    except DamageError as error:
        return Verification(0, (error.problem,))


@takes(Resources)
def info(store: Location | Store, **options: Any) -> StoreInfo:
    """Describe a store."""
    from blitz_ooc.api.plan import least_memory

    Resources.from_keywords(**options)
    with open_store(store) as opened:
        shape, manifest, counts = opened.shape, opened.manifest, opened.class_counts
        least, texts = least_memory(opened), opened.classes
        names = opened.all_feature_names()
    columns = manifest.encoding.columns if manifest.encoding else ()
    kinds = dict.fromkeys(names or (), "number") | {each.name: each.kind.value for each in columns}
    return StoreInfo(
        n_rows=shape.n_rows,
        n_features=shape.n_columns,
        nnz=shape.nnz,
        max_feature_id=shape.max_feature_id,
        labels=None if counts is None else {label_text(y, texts): counts[y] for y in counts},
        weighted=opened.is_weighted,
        named_features=manifest.names_checksum is not None,
        segments=len(manifest.segments),
        appends=len(manifest.appends),
        dtype=manifest.dtype.name,
        codec=", ".join(sorted({segment.codec for segment in manifest.segments})),
        size_bytes=manifest.size_bytes,
        least_mem=format_size(least),
        least_mem_bytes=least,
        fingerprint=manifest.fingerprint,
        format_version=manifest.version,
        columns=None if names is None else kinds,
        offsets=manifest.has_offsets,
        events=_meanings(manifest.event_values),
    )


def _meanings(values: tuple[EventValue, ...]) -> dict[str, str] | None:
    meanings = dict(zip(event_rule(values) or (), ("censored", "event"), strict=False))
    return {
        each if isinstance(each, str) else label_text(each): meanings.get(each, "undecided")
        for each in sorted(values)
    } or None


def _location(store: Location | Store) -> Location:
    return store.storage.address if isinstance(store, Store) else store


def _ignore(stage: str, done: int, total: int | None) -> None:
    pass
