"""Input formats: text, tables and matrices in, blocks of rows out.

The names below load on first use, so that `readers.pairs` does not import numba.
"""

from typing import TYPE_CHECKING, Any

from blitz_ooc.readers.batch import Batch, KnownColumns, Limits

if TYPE_CHECKING:
    from blitz_ooc.readers.rows import Rows, open_rows

__all__ = ["Batch", "KnownColumns", "Limits", "Rows", "open_rows"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from blitz_ooc.readers import rows

    return getattr(rows, name)
