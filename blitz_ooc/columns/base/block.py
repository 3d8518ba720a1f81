"""A block of whole columns."""

from dataclasses import dataclass

from blitz_ooc.arrays import Array


@dataclass(frozen=True)
class ColumnMoments:
    """Unweighted float64 statistics of each column a, over all rows, zeros included."""

    sums: Array
    centred_squares: Array  # Σ (a − mean a)²
    label_products: Array  # Σ (a − mean a)(label − mean label)


@dataclass(frozen=True)
class ColumnBlock:
    """Whole, non-empty columns. Column k has `data[indptr[k]:indptr[k + 1]]` at those `indices`.

    `ids` are uint64 and ascend; `indptr` is int64 and need not start at 0; row indices ascend
    within a column. Every array is contiguous and writable, so that a kernel compiles once.
    """

    ids: Array
    indptr: Array
    indices: Array
    data: Array
    moments: ColumnMoments | None = None
    # On a cluster a column may be empty here. It is charged the most that any worker has of it.
    charges: Array | None = None
    centres: Array | None = None  # What has been taken off `data`, though not off `moments`.

    def lengths(self, columns: Array) -> Array:
        """Return the non-zeros that these columns need room for."""
        if self.charges is None:
            lengths: Array = self.indptr[columns + 1] - self.indptr[columns]
            return lengths
        return self.charges.take(columns)


SparseBlock = ColumnBlock
