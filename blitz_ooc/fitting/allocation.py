"""How a fit divides its memory budget."""

from dataclasses import dataclass, replace

from blitz_ooc.columns import ColumnSource, Shape
from blitz_ooc.errors import BudgetError
from blitz_ooc.runtime.memory import MB, Budget, format_size

_SOLVER_VECTORS = 20  # Over rows: the points, directions and temporaries of one solve.
_FIT_VECTORS = 4  # Over rows, for each fit in a pass: its scores, y, and x and y in the panel.
# Dask has so many copies of what is on its way to workers: for each fit three vectors, and each
# weighting. The solver's vectors are idle meanwhile, and make room for the labels.
_SENT_COPIES, _SENT_VECTORS = 4, 3
_SETUP_VECTORS = 12  # Over rows, to sort the labels and deal the folds.
_COLUMN_BYTES = 240  # For each resident column: the pool's record of it, and the solver's.
_OUTPUT_BYTES = 160  # The solver's, for each further output.
_SCANNED_COLUMN_BYTES = 160  # For each column of a block in flight, besides its correlations.
_WEIGHTING_BYTES = 10  # For each row.
_THREAD_BYTES = 2 * MB
_SUPPORT_BYTES = 200  # For each weight of each fit, with the copies that a step makes.
_LEAST_POOL = 24 * MB
_LEAST_GRAM, _LEAST_SUPPORT = 1 * MB, 2 * MB
_SCAN_SHARE, _WINDOW_SHARE, _GRAM_SHARE, _SUPPORT_SHARE = 0.3, 0.3, 0.15, 0.03
_GROUPED_GRAM_SHARE = 0.25  # Groups bring short columns into the support, and have no tail.
_LARGEST_GRAM = 1000 * MB
# With room for less than this share of the data, the support may hardly fit. That costs passes,
# so the pool comes before the Gram matrix.
_SCARCE, _MODEST_GRAM = 0.1, 24 * MB


@dataclass(frozen=True)
class Demand:
    """What a job adds to the needs of a single plain fit."""

    held_bytes: int
    n_fits: int = 1
    n_weightings: int = 1
    n_outputs: int = 1  # Of each fit.
    is_sent: bool = False  # Whether a cluster's workers make the passes.

    @property
    def column_bytes(self) -> int:
        return _COLUMN_BYTES + _OUTPUT_BYTES * (self.n_outputs - 1)


@dataclass(frozen=True)
class Allocation:
    """The sizes that a fit works with."""

    shape: Shape
    threads: int
    window: int  # The most fits that one pass serves.
    gram_bytes: int
    pool_bytes: int
    support_bytes: int
    total_bytes: int
    column_bytes: int
    resident_cap: int | None = None

    def pool_size(self) -> tuple[int, int]:
        """Return the most non-zeros and columns that may be resident."""
        shape, cap = self.shape, self.resident_cap
        entries, columns = shape.nnz, shape.n_columns
        if self.pool_bytes < _whole_bytes(shape, self.column_bytes):
            share = _COLUMN_BYTES * columns / _whole_bytes(shape, _COLUMN_BYTES)
            share = min(max(share / (2 - share), 0.04), 0.85)  # Long columns are likelier.
            columns = min(columns, int(self.pool_bytes * share / self.column_bytes))
            columns = max(columns, shape.widest_group)
            entries = (self.pool_bytes - columns * self.column_bytes) // shape.entry_bytes
            entries = max(entries, shape.longest_column)
            if entries > shape.nnz:
                entries = shape.nnz
                columns = (self.pool_bytes - entries * shape.entry_bytes) // self.column_bytes
        return (entries if cap is None else min(entries, max(cap, shape.longest_column))), columns

    def with_support(self, n_weights: int) -> "Allocation":
        """Return an allocation with room for this many weights, at the expense of the pool."""
        short = n_weights * _SUPPORT_BYTES - self.support_bytes
        if short <= 0:
            return self
        spare = self.pool_bytes - _least_pool(self.shape, self.column_bytes) // 2
        if short > spare:
            least = self.total_bytes + 4 * n_weights * _SUPPORT_BYTES
            raise BudgetError(
                f"--mem {format_size(self.total_bytes)} is too small for a model of {n_weights:,} "
                f"weights; give at least --mem {format_size(least)}, or a larger λ",
                least,
            )
        moved = min(short + self.support_bytes // 2, spare)
        return replace(
            self, pool_bytes=self.pool_bytes - moved, support_bytes=self.support_bytes + moved
        )


def allocate_memory(
    budget: Budget, source: ColumnSource, threads: int, demand: Demand
) -> Allocation:
    """Reserve the least that works, then share out the rest. The pool takes most of it."""
    shape = source.shape
    budget.reserve(_least_bytes(source, demand), "fit this data")

    def scanning(threads: int) -> int:
        return _scan_bytes(source, threads, demand) - _scan_bytes(source, 1, demand)

    while threads > 1 and scanning(threads) > max(_SCAN_SHARE * budget.free, 0):
        threads -= 1
    budget.share(1, scanning(threads))
    per_fit = _fit_bytes(source, threads, demand)
    window = 1 + budget.share(_WINDOW_SHARE, (demand.n_fits - 1) * per_fit) // per_fit
    support = _least_support(shape, demand) + budget.share(_SUPPORT_SHARE)
    pool = _least_pool(shape, demand.column_bytes)
    missing = _whole_bytes(shape, demand.column_bytes) - pool
    share = _GROUPED_GRAM_SHARE if shape.widest_group > 1 else _GRAM_SHARE
    share = max(share, 1 - missing / max(budget.free, 1))
    largest = min(_LARGEST_GRAM, 32 * shape.n_columns**2)
    if budget.free < _SCARCE * missing:
        largest = min(largest, max(_MODEST_GRAM, int(budget.free * _GRAM_SHARE / 3)))
    gram = _LEAST_GRAM + budget.share(share, largest)
    pool += budget.share(1)
    return Allocation(
        shape, threads, window, gram, pool, support, budget.total, demand.column_bytes
    )


def plain_fit_bytes(
    source: ColumnSource,
    n_weightings: int = 1,
    n_outputs: int = 1,
    extra_vectors: int = 0,
    is_sent: bool = False,
) -> int:
    """Return the least that one plain model of `source`, and its folds, take of a budget."""
    held = held_bytes(source.shape.n_rows, n_weightings, extra_vectors)
    return _least_bytes(source, Demand(held, 1, n_weightings, n_outputs, is_sent))


def can_read_rows(budget: Budget, n_rows: int, n_weightings: int) -> bool:
    """Whether a job's problems can be set up within the budget. Any method needs more."""
    return held_bytes(n_rows, n_weightings) + 8 * _SETUP_VECTORS * n_rows <= budget.free


def held_bytes(n_rows: int, n_weightings: int, extra_vectors: int = 0) -> int:
    """Return the memory of the labels, of each weighting with its mask, and the loss's extra."""
    return n_rows * (16 + _WEIGHTING_BYTES * n_weightings + 8 * extra_vectors)


def _least_bytes(source: ColumnSource, demand: Demand) -> int:
    shape = source.shape
    rows = demand.held_bytes + 8 * _SOLVER_VECTORS * shape.n_rows * demand.n_outputs
    if demand.is_sent:  # What comes back takes the place of a scan's buffers, and as much again.
        rows += _SENT_COPIES * _WEIGHTING_BYTES * (demand.n_weightings - 1) * shape.n_rows
        rows += source.scan_cost(1).buffer_bytes
    scan = _scan_bytes(source, 1, demand) + shape.n_columns // 8  # One bit a column, to screen.
    pool = _least_pool(shape, demand.column_bytes)
    return rows + scan + pool + _LEAST_GRAM + _least_support(shape, demand)


def _scan_bytes(source: ColumnSource, threads: int, demand: Demand) -> int:
    cost = source.scan_cost(threads)
    per_column = _SCANNED_COLUMN_BYTES + 32 * demand.n_weightings
    columns = cost.blocks_in_flight * cost.block_columns * per_column
    fit = _fit_bytes(source, threads, demand)
    fit += (demand.column_bytes - _COLUMN_BYTES) * cost.block_columns  # Its terms, for one block.
    return cost.buffer_bytes + columns + threads * _THREAD_BYTES + fit


def _fit_bytes(source: ColumnSource, threads: int, demand: Demand) -> int:
    cost, vectors = source.scan_cost(threads), _FIT_VECTORS
    vectors += _SENT_COPIES * _SENT_VECTORS * demand.is_sent
    each = 8 * vectors * source.shape.n_rows + 16 * cost.blocks_in_flight * cost.block_columns
    return demand.n_outputs * each


def _whole_bytes(shape: Shape, column_bytes: int) -> int:
    return shape.nnz * shape.entry_bytes + shape.n_columns * column_bytes


def _least_pool(shape: Shape, column_bytes: int) -> int:
    largest = shape.longest_column * shape.entry_bytes + shape.widest_group * column_bytes
    return min(_whole_bytes(shape, column_bytes), max(_LEAST_POOL, 8 * largest))


def _least_support(shape: Shape, demand: Demand) -> int:
    return min(_LEAST_SUPPORT, _SUPPORT_BYTES * shape.n_columns) * min(demand.n_fits, 4)
