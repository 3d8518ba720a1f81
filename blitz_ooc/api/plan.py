"""The choice between Blitz's two plans: vectors over rows in memory, or nothing for each row."""

import os
import shutil
from pathlib import Path
from typing import Any

from blitz_ooc.api.methods import may_be_tall
from blitz_ooc.columns import ColumnSource
from blitz_ooc.fitting.allocation import plain_fit_bytes
from blitz_ooc.options import FitOptions
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import MB, Budget, format_size, whole_process
from blitz_ooc.store import Store

# A Gram matrix costs the square of a row's length, so longer rows go tall only if they must.
_SHORT_ROW = 100
_MANY_ROWS = 2**20  # From here on, vectors over rows are far larger than any cache.
_CONVERTING_BYTES = 150 * MB  # A matrix becomes a store first.
_COPY_BYTES = 10  # For each non-zero, the most that the copy takes on the disk, or about.


def is_tall(
    source: ColumnSource, options: FitOptions, client: Any, n_weightings: int, scratch: Path
) -> bool:
    """Return whether to take the tall plan, and log why."""
    if options.plan != "auto":
        return options.plan == "tall"
    shape, free = source.shape, Budget(options.mem).free
    wide, is_short = plain_fit_bytes(source, n_weightings), shape.nnz <= _SHORT_ROW * shape.n_rows
    if wide > free:
        reason = f"the wide plan would need {format_size(wide - free)} more than --mem has"
        verdict = _tall_bytes(source, n_weightings) < wide
    else:
        reason = f"{shape.n_rows:,} short rows are faster a tile at a time"
        verdict = (
            is_short
            and isinstance(source, Store)
            and (shape.n_rows >= _MANY_ROWS or (wide > free / 2 and shape.n_rows >= _MANY_ROWS / 4))
            and options.l1_ratio > 0
            and 2 * _tall_bytes(source, n_weightings) <= free
            and _has_room(scratch, _COPY_BYTES * (shape.nnz + 2 * shape.n_rows))
        )
    if verdict := verdict and may_be_tall(options, client):
        log.info("plan: tall, with a working copy in %s, because %s", scratch, reason)
    return verdict


def least_memory(store: Store) -> int:
    """Return the least `--mem` with which the command fits one plain model to a store."""
    with whole_process():
        runtime = Budget(0).used
    return runtime + least_fit_bytes(store)


def least_fit_bytes(store: Store) -> int:
    """Return the least that one plain model takes of a budget, by either plan."""
    return int(min(plain_fit_bytes(store), _tall_bytes(store, 1)))


def _tall_bytes(source: ColumnSource, n_weightings: int) -> float:
    from blitz_ooc.methods.tall.allocation import least_tall_bytes

    if isinstance(source, Store):
        return least_tall_bytes(source, n_weightings > 1)
    return _CONVERTING_BYTES if hasattr(source, "as_rows") else float("inf")


def _has_room(folder: Path, size: int) -> bool:
    folder = next(each for each in (folder.absolute(), *folder.absolute().parents) if each.exists())
    return os.access(folder, os.W_OK) and shutil.disk_usage(folder).free >= size
