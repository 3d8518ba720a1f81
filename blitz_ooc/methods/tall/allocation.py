"""How the tall plan divides its memory budget. No part of it depends on the number of rows."""

from dataclasses import dataclass

from blitz_ooc.errors import BudgetError
from blitz_ooc.fitting.folds import BLOCK_ROWS, ROW_BYTES
from blitz_ooc.rows.tiled.file import TileSizes
from blitz_ooc.rows.tiled.tile import MOST_ROWS
from blitz_ooc.runtime.memory import MB, Budget, format_size
from blitz_ooc.store import Store
from blitz_ooc.streaming.tiling import copy

_ENTRY_BYTES = 28  # The most that an entry of a tile takes, by columns and by rows.
_TILE_ROW_BYTES = 200  # A tile's vectors over rows.
_LEAST_TILE, _MOST_TILE = 2**18, 2**22  # Entries. Larger tiles would gain little.
_TILE_SHARE, _THREADS_SHARE = 0.3, 0.4  # For the worst case of one tile, and for all threads'.
_SLICE_BYTES = 6 * MB  # A slice of the catalogue, and what a scan makes of it.
_LEAST_FITS = 24 * MB
_CLASS_PAIR_BYTES = 300  # Under a softmax, for the matrices of the intercepts and the dual's sides.
_KERNEL_BYTES = 28 * MB  # A cold compile of this plan takes about 20 MB more than a budget allows.


@dataclass(frozen=True)
class TallAllocation:
    """The copy and the passes take turns with the same memory."""

    size: int
    total_bytes: int
    tile_rows: int
    copy_threads: int
    copy_bytes: int
    n_outputs: int

    def thread_bytes(self, tiles: TileSizes) -> int:
        """Return what each thread of a pass takes, whatever the fits."""
        rows = _TILE_ROW_BYTES * min(tiles.tile_rows, tiles.n_rows)
        each = rows + tiles.most_entries * tiles.matrix_entry_bytes
        return tiles.tile_bytes + self.n_outputs * each + _SLICE_BYTES

    def for_passes(self, tiles: TileSizes, threads: int) -> tuple[int, int]:
        """Return the threads of a pass, and the memory that they leave to the fits."""
        each, size = self.thread_bytes(tiles), self.size - tiles.held_bytes
        if (short := _LEAST_FITS // 2 + each - size) > 0:
            raise self.refusal("the longest row", short)
        threads = max(min(threads, tiles.n_tiles, int(_THREADS_SHARE * size) // each), 1)
        return threads, size - threads * each

    def smaller_tile(self, tiles: TileSizes) -> int | None:
        """Return fewer rows for a tile, if some rows are so much longer than most that it must."""
        excess = self.thread_bytes(tiles) / max(self.size - _LEAST_FITS, self.size / 2)
        if excess <= 1 or tiles.tile_rows == 1:
            return None
        return max(tiles.tile_rows >> int(2 * excess).bit_length(), 1)

    def refusal(self, what: str, short: int, remedy: str = "") -> BudgetError:
        """Return the error for something that has turned out not to fit."""
        least = self.total_bytes + short
        return BudgetError(
            f"--mem {format_size(self.total_bytes)} is too small for {what}; "
            f"give at least --mem {format_size(least)}{remedy}",
            least,
        )


def least_tall_bytes(store: Store, has_folds: bool = False, n_outputs: int = 1) -> int:
    """Return the least that a tall fit of `store` takes of a budget."""
    rows = _tile_rows(store, _LEAST_TILE // n_outputs) * n_outputs
    tile = int(rows * _row_length(store)) * _ENTRY_BYTES + rows * _TILE_ROW_BYTES
    dealing = ROW_BYTES * min(sum(store.segment_rows), BLOCK_ROWS) * has_folds
    held = store.held_bytes + _KERNEL_BYTES
    held += _CLASS_PAIR_BYTES * n_outputs * (n_outputs - 1)
    return held + _LEAST_FITS + max(tile + _SLICE_BYTES, _copy_bytes(store, 1), dealing)


def allocate_tall(
    budget: Budget, store: Store, threads: int, tables: int, has_folds: bool, n_outputs: int
) -> TallAllocation:
    """Reserve the least that works, and take the rest. `tables` are the penalty's bytes."""
    least = least_tall_bytes(store, has_folds, n_outputs)
    budget.reserve(least + tables, "fit this data")
    size = least - store.held_bytes - _KERNEL_BYTES + budget.share(1)
    entries = min(max(int(_TILE_SHARE * size) // _ENTRY_BYTES, _LEAST_TILE), _MOST_TILE)
    copying = size - _LEAST_FITS  # The models without weights are held meanwhile.
    while threads > 1 and _copy_bytes(store, threads) > copying:
        threads -= 1
    rows = _tile_rows(store, entries // n_outputs)
    return TallAllocation(size, budget.total, rows, threads, copying, n_outputs)


def _copy_bytes(store: Store, threads: int) -> int:
    return max(threads * copy.thread_bytes(store), store.survey_bytes(threads))


def _row_length(store: Store) -> float:
    return sum(store.segment_nnz) / sum(store.segment_rows)


def _tile_rows(store: Store, entries: int) -> int:
    """Return the most rows, a power of 2, that have so many entries on average."""
    rows = entries / (_row_length(store) + _TILE_ROW_BYTES / _ENTRY_BYTES / 2)
    return min(1 << max(int(rows).bit_length() - 1, 0), MOST_ROWS)
