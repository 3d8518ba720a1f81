"""Input formats: text, tables and matrices in, blocks of rows out.

The names below load on first use, so that `side_files.pairs` does not import numba.
"""

from typing import TYPE_CHECKING, Any

from blitz_ooc.readers.batch import Batch, KnownColumns, Limits

if TYPE_CHECKING:
    from blitz_ooc.readers.reader import RowReader, open_rows

__all__ = ["Batch", "KnownColumns", "Limits", "RowReader", "open_rows"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from blitz_ooc.readers import reader

    return getattr(reader, name)
