"""A block of whole columns, in any encoding."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.threads import Team

if TYPE_CHECKING:
    from blitz_ooc.columns.sparse.block import SparseBlock

Pieces: TypeAlias = Generator[tuple[slice, "SparseBlock", Array], None, None]

COLUMN_WORK = 20  # Starting on a column costs a solver about as much as this many of its entries.
LANES = 64  # The most rows of a Gram matrix that are formed together.


@dataclass(frozen=True)
class ColumnMoments:
    """Unweighted float64 statistics of each column a, over all rows, zeros included."""

    sums: Array
    centred_squares: Array  # Σ (a − mean a)²
    label_products: Array  # Σ (a − mean a)(label − mean label)

    @classmethod
    def without_labels(cls, sums: Array, centred_squares: Array) -> "ColumnMoments":
        """Return the moments that a fit needs."""
        return cls(sums, centred_squares, np.broadcast_to(np.nan, len(sums)))

    def take(self, columns: Array) -> "ColumnMoments":
        """Return those moments of some of the columns."""
        return ColumnMoments.without_labels(self.sums[columns], self.centred_squares[columns])


class NewtonModel(NamedTuple):
    """A quadratic model of the loss. Columns are centred under its curvatures, implicitly."""

    rows: Array  # Each row's gradient and curvature.
    sums: Array  # Their totals. Without an intercept the second is infinite: no column is centred.
    reach: float  # How far a score may move.


@dataclass(frozen=True)
class ColumnBlock(ABC):
    """Non-empty columns with ascending uint64 `ids`. `columns` are always places among these.

    Every operation is by default the sparse one. An encoding replaces those that it does faster.
    """

    ids: Array
    _: KW_ONLY
    moments: ColumnMoments | None = None
    centres: Array | None = None  # What has been taken off the values, though not off `moments`.

    is_resident: ClassVar[bool] = True  # If not, there is no memory for `as_sparse`.

    @abstractmethod
    def as_sparse(self) -> "SparseBlock":
        """Return the same columns as their non-zeros."""

    def pieces(self, columns: Array, team: Team) -> Pieces:
        """Yield runs of `columns`, each with a block in memory and their places in that."""
        yield slice(None), self.as_sparse(), columns

    def counts(self, columns: Array | slice = slice(None)) -> Array:
        """Return each column's number of non-zeros."""
        return self.as_sparse().counts(columns)

    def weighted_moments(self, weights: Array, held_out: Array, totals: tuple[float, int]) -> Array:
        """Return each column's non-zeros that are not held out, its mean and Σ s·(a − mean)².

        `totals` are the sum of the weights s, and the number that are not 0.
        """
        return self.as_sparse().weighted_moments(weights, held_out, totals)

    def correlate(self, columns: Array, vector: Array, team: Team) -> Array:
        """Return Aᵀv."""
        return self.as_sparse().correlate(columns, vector, team)

    def correlate_many(self, columns: Array, vectors: Array) -> Array:
        """Return AᵀV in float64, on this thread, for a V of as many columns as a `Panel` has."""
        return self.as_sparse().correlate_many(columns, vectors)

    def accumulate(self, columns: Array, weights: Array, result: Array, team: Team) -> None:
        """Add Aw to `result`."""
        self.as_sparse().accumulate(columns, weights, result, team)

    def gram_rows(
        self, columns: Array, row_weights: Array, means: Array, scales: Array, team: Team
    ) -> Array:
        """Return the Gram matrix's rows for the last `len(means)` columns, at most `LANES`.

        Entry (j, k) is Σ_i row_weights_i·(a_ij − means_j)·a_ik·scales_j·scales_k, in the type of
        `scales`. With the weighted means, that centres column k too.
        """
        return self.as_sparse().gram_rows(columns, row_weights, means, scales, team)

    def descend(
        self, columns: Array, model: NewtonModel, table: Array, norms: Array, w: Array, work: int
    ) -> int:
        """Lower the model plus the `table` of terms, by moving the weights `w` and the gradient.

        Make one sweep, and go on for at most `work` more. Return the work done.
        """
        return self.as_sparse().descend(columns, model, table, norms, w, work)
