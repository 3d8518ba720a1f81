"""Opening what a fit is given as a source of columns."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from blitz_ooc.columns import ColumnSource
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.frames import Frame, may_hold_text
from blitz_ooc.options import Resources
from blitz_ooc.rows.base import RowVectors
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.store import Store, open_store


@dataclass(frozen=True)
class _RowsWithTraits:
    rows: Any
    traits: dict[str, Any]  # As `convert` takes them.


def with_traits(data: Any, offsets: Any, events: Any) -> Any:
    """Return data for `open_source` whose rows have these, where they are not None."""
    given = {"offsets": offsets, "events": events}
    if not (traits := {name: each for name, each in given.items() if each is not None}):
        return data
    if not isinstance(data, tuple | list):
        name = next(iter(traits))
        raise OptionError(f"{name}= goes with (X, y); a store holds those that convert was given")
    return _RowsWithTraits(data, traits)


@contextmanager
def as_store(
    source: ColumnSource, options: Resources, least_bytes: Callable[[Store], float]
) -> Iterator[Store]:
    """Give the tall plan a store, unless the budget has no room for that plan."""
    with ExitStack() as stack:
        if hasattr(source, "as_rows"):
            dtype, vectors = source.shape.value_dtype.name, RowVectors.of(source)
            traits = {"offsets": vectors.offsets, "events": vectors.events}
            source = stack.enter_context(encoded(source.as_rows(), options, dtype=dtype, **traits))
        if not isinstance(source, Store):
            raise OptionError("--plan tall takes a store or a matrix, and no other source")
        Budget(options.mem).reserve(int(least_bytes(source)), "fit this data")
        yield source


@contextmanager
def open_source(data: Any, options: Resources) -> Iterator[ColumnSource]:
    """Open a store, by path or as it is, or wrap `(X, y)` or `(X, y, weights)`."""
    data, traits = (data.rows, data.traits) if isinstance(data, _RowsWithTraits) else (data, {})
    if isinstance(data, str | os.PathLike | Store):
        with open_store(data) as store:
            yield store
    elif isinstance(data, tuple | list) and len(data) in (2, 3) and _is_raw(*data[:2]):
        with encoded(tuple(data), options, **traits) as store:
            yield store
    elif isinstance(data, tuple | list) and len(data) in (2, 3):
        from blitz_ooc.readers.matrices.source import MatrixSource

        yield MatrixSource(*data, **traits)
    elif hasattr(data, "scan_cost"):
        yield data
    else:
        raise DataError(
            f"cannot fit a {type(data).__name__}; give a store, its path, (X, y) or (X, y, weights)"
        )


def _is_raw(X: Any, y: Any) -> bool:
    """Return whether X is a frame that, with its labels, is more than numbers."""
    if (frame := Frame.of(X)) is None:
        return False
    has_text_labels = y is not None and may_hold_text(y)
    is_named = frame.names is not None
    return (has_text_labels and is_named) or frame.without(frame.index_labels).needs_encoding


@contextmanager
def encoded(rows: Any, options: Resources, **keywords: Any) -> Iterator[Store]:
    """Convert rows into a store that lasts as long as the fit."""
    from blitz_ooc.api.store import convert

    if options.scratch:
        options.scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="blitz-ooc-", dir=options.scratch) as folder:
        resources: dict[str, Any] = {"mem": options.mem, "threads": options.threads}
        with convert(rows, Path(folder, "store"), **resources, **keywords) as store:
            yield store
