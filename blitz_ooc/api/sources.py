"""Opening what a fit is given as a source of columns."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from blitz_ooc.columns import ColumnSource
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.frames import Frame, may_hold_text
from blitz_ooc.options import Resources
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.store import Store, open_store


@contextmanager
def as_store(source: ColumnSource, options: Resources, has_folds: bool) -> Iterator[Store]:
    """Give the tall plan a store, unless the budget has no room for that plan."""
    from blitz_ooc.methods.tall.allocation import least_tall_bytes

    with ExitStack() as stack:
        if hasattr(source, "as_rows"):
            dtype = source.shape.value_dtype.name
            source = stack.enter_context(encoded(source.as_rows(), options, dtype=dtype))
        if not isinstance(source, Store):
            raise OptionError("--plan tall takes a store or a matrix, and no other source")
        Budget(options.mem).reserve(least_tall_bytes(source, has_folds), "fit this data")
        yield source


@contextmanager
def open_source(data: Any, options: Resources) -> Iterator[ColumnSource]:
    """Open a store, by path or as it is, or wrap `(X, y)` or `(X, y, weights)`."""
    if isinstance(data, str | os.PathLike | Store):
        with open_store(data) as store:
            yield store
    elif isinstance(data, tuple | list) and len(data) in (2, 3) and _is_raw(*data[:2]):
        with encoded(tuple(data), options) as store:
            yield store
    elif isinstance(data, tuple | list) and len(data) in (2, 3):
        from blitz_ooc.readers.matrices.source import MatrixSource

        yield MatrixSource(*data)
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
