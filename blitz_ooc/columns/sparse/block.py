"""Columns as their non-zeros."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.block import ColumnBlock, NewtonModel
from blitz_ooc.columns.base.panel import WIDE, WIDEST
from blitz_ooc.columns.sparse import descent, gram, moments, products
from blitz_ooc.columns.sparse.products import Entries
from blitz_ooc.runtime.threads import Team


@dataclass(frozen=True)
class SparseBlock(ColumnBlock):
    """Column k has `data[indptr[k]:indptr[k + 1]]` at those `indices`, which ascend.

    `indptr` is int64 and need not start at 0. Every array is contiguous and writable, so that a
    kernel compiles once.
    """

    indptr: Array
    indices: Array
    data: Array

    @property
    def entries(self) -> Entries:
        """The arrays, as kernels take them."""
        return self.indptr, self.indices, self.data

    def as_sparse(self) -> Self:
        return self

    def counts(self, columns: Array | slice = slice(None)) -> Array:
        return np.asarray(self.indptr[1:][columns] - self.indptr[:-1][columns])

    def weighted_moments(self, weights: Array, held_out: Array, totals: tuple[float, int]) -> Array:
        figures = np.empty((3, len(self.ids)))
        moments.weighted_moments(self.entries, weights, held_out, totals, figures)
        return figures

    def correlate(self, columns: Array, vector: Array, team: Team) -> Array:
        result, runs = np.empty(len(columns)), products.split(self.entries, columns, team.size)
        team.run(lambda run: products.dots(self.entries, columns[run], vector, result[run]), runs)
        return result

    def correlate_many(self, columns: Array, vectors: Array) -> Array:
        kernels = {1: products.dots, 2: products.paired_dots, WIDE: products.wide_dots}
        kernels[WIDEST] = products.widest_dots
        sums = np.zeros((len(columns), vectors.shape[1]))
        kernels[vectors.shape[1]](self.entries, columns, vectors.ravel(), sums.ravel())
        return sums

    def accumulate(self, columns: Array, weights: Array, result: Array, team: Team) -> None:
        parts = len(products.split(self.entries, columns, team.size))
        spans = list(pairwise(len(result) * part // parts for part in range(parts + 1)))
        team.run(partial(products.add_columns, self.entries, columns, weights, result), spans)

    def gram_rows(
        self, columns: Array, row_weights: Array, means: Array, scales: Array, team: Team
    ) -> Array:
        spread = columns[-len(means) :], means, scales[-len(means) :]
        return gram.cross_products(self.entries, row_weights, spread, (columns, scales), team)

    def descend(
        self, columns: Array, model: NewtonModel, table: Array, norms: Array, w: Array, work: int
    ) -> int:
        scratch = np.empty((len(columns), descent.NOTES)), np.empty(len(columns), np.int64)
        flat = model.rows.ravel(), model.sums, model.reach
        return descent.descend(self.entries, columns, flat, table, norms, w, work, scratch)
