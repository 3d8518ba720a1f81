"""The choice between Blitz's two plans: vectors over rows in memory, or nothing for each row."""

import logging
from enum import Enum, auto
from pathlib import Path
from typing import Any

from blitz_ooc.api.methods import may_be_tall
from blitz_ooc.api.objective import Objective
from blitz_ooc.columns import ColumnSource, Shape
from blitz_ooc.fitting.allocation import plain_fit_bytes
from blitz_ooc.options import LOSSES
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import MB, Budget, whole_process
from blitz_ooc.runtime.scratch import has_room
from blitz_ooc.store import Store

# A Gram matrix costs the square of a row's length, so longer rows go tall only if they must.
_SHORT_ROW = 100
# Vectors over so many rows are far larger than a cache. Fewer may still crowd out the pool.
_MANY_ROWS, _SOME_ROWS = 2**20, 2**18
_DENSE = 0.5  # Such columns are read in the order of their rows, so no cache is needed.
_CONVERTING_BYTES = 150 * MB  # A matrix becomes a store first.
_COPY_BYTES = 10  # On the disk, for each non-zero and twice for each row. Ones take half of that.


class FitPlan(Enum):
    """The plan that a fit starts on."""

    WIDE = auto()
    TALL = auto()
    TALL_FIRST = auto()  # The wide plan fits too, and takes over if this one stalls.


def choose_plan(
    source: ColumnSource, objective: Objective, client: Any, n_weightings: int, scratch: Path
) -> FitPlan:
    """Return the plan that was asked for, or choose one and log why."""
    if (options := objective.options).plan != "auto":
        return FitPlan[options.plan.upper()]
    cluster = options.cluster_flag(client)
    plan, reason = _suited(source, objective, n_weightings, scratch, cluster)
    if plan is FitPlan.WIDE:
        level = logging.INFO if source.shape.n_rows >= _SOME_ROWS else logging.DEBUG
        log.log(level, "plan: wide, because %s", reason)
    elif not may_be_tall(objective, client, must=plan is FitPlan.TALL):
        return FitPlan.WIDE
    else:
        place = "on the workers" if cluster else f"in {scratch.absolute()}"
        log.info("plan: tall, with a working copy %s, because %s", place, reason)
    return plan


def _suited(
    source: ColumnSource,
    objective: Objective,
    n_weightings: int,
    scratch: Path,
    cluster: str | None,
) -> tuple[FitPlan, str]:
    options, n_outputs = objective.options, objective.n_outputs
    shape, free = source.shape, Budget(options.mem).free
    counts = n_weightings, n_outputs, LOSSES[objective.loss].extra_vectors
    wide = plain_fit_bytes(source, *counts, is_sent=cluster is not None)
    if wide > free:
        if tall_bytes(source, n_weightings, n_outputs) >= wide:
            return FitPlan.WIDE, "the tall plan would take no less memory"
        return FitPlan.TALL, f"vectors over {shape.n_rows:,} rows do not fit in --mem"
    is_long = shape.nnz > _SHORT_ROW * shape.n_rows
    fits = _all_fit(shape, free - wide)
    is_wide = is_long and shape.n_columns > shape.n_rows

    def can_be_tall() -> bool:
        least = tall_bytes(source, n_weightings, n_outputs)
        return isinstance(source, Store) and 2 * least <= free and _has_room(scratch, shape)

    if objective.has_stages and not (fits or is_wide) and can_be_tall():
        return FitPlan.TALL, "the columns that lose their penalty may not fit in --mem together"
    if options.groups is not None:
        return FitPlan.WIDE, "the rows fit, and the tall plan would copy every column of a group"
    if is_long:
        return FitPlan.WIDE, "the rows are long"
    if shape.n_rows < (_SOME_ROWS if wide > free / 2 else _MANY_ROWS):
        return FitPlan.WIDE, "vectors over the rows fit easily"
    if fits and shape.nnz >= _DENSE * shape.n_rows * shape.n_columns:
        return FitPlan.WIDE, "the columns are dense, and all fit"
    if not isinstance(source, Store):
        return FitPlan.WIDE, "the matrix is in memory already"
    if options.l1_ratio == 0:
        return FitPlan.WIDE, "every feature will have a weight"
    if not can_be_tall():
        return FitPlan.WIDE, f"--mem or {scratch.absolute()} has too little room for the tall plan"
    return FitPlan.TALL_FIRST, f"{shape.n_rows:,} short rows are faster a tile at a time"


def least_memory(store: Store) -> int:
    """Return the least `--mem` with which the command fits one plain model to a store."""
    with whole_process():
        runtime = Budget(0).used
    return runtime + int(min(plain_fit_bytes(store), tall_bytes(store)))


def tall_bytes(source: ColumnSource, n_weightings: int = 1, n_outputs: int = 1) -> float:
    """Return the least that the tall plan takes of a budget."""
    from blitz_ooc.methods.tall.allocation import least_tall_bytes

    if isinstance(source, Store):
        return least_tall_bytes(source, n_weightings > 1, n_outputs)
    return _CONVERTING_BYTES if hasattr(source, "as_rows") else float("inf")


def _all_fit(shape: Shape, size: float) -> bool:
    return 2 * shape.nnz * shape.entry_bytes <= size


def _has_room(folder: Path, shape: Shape) -> bool:
    return has_room(folder, _COPY_BYTES * (shape.nnz + 2 * shape.n_rows))
