"""What a store's moments spare the opening pass: its products, or even most of its columns.

Without weights or offsets, x at the null model is an affine function of the labels for most
losses. A store has each column's product with those.
"""

from contextlib import closing
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnBlock, ColumnMoments
from blitz_ooc.columns.base.block import COLUMN_WORK
from blitz_ooc.columns.base.panel import Panel
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.problem import Problem
from blitz_ooc.store import Store
from blitz_ooc.store.read.part import StorePart
from blitz_ooc.streaming.histogram import Histogram

_LEAST_LENGTH = 250  # Of the mean column. With shorter ones, a survey costs what it saves.
_ROUNDING = 1e-14
_SHARE = 0.85  # Of the pool.


def prices(terms: Terms, pressures: Array, lengths: Array) -> Array:
    """Rank columns at the null model by their room over their pressure, which needs no λ.

    Room counts for a little only. Still, long columns repeat each other, and without it they
    would crowd out the short ones that a small λ needs.
    """
    ranks = np.sqrt(np.sqrt(terms.spread(lengths + float(COLUMN_WORK)))) / pressures.clip(1e-300)
    ranks[terms.free], ranks[~terms.usable] = -np.inf, np.inf
    return np.asarray(ranks)


class LabelPanel(Panel):
    """x at the null model, where it is its mean plus `slope` times the centred labels."""

    def __init__(self, dual: Array, slope: float) -> None:
        super().__init__(len(dual), 1)
        self.put(0, dual)
        self._level, self._slope = float(dual.mean()), slope

    @classmethod
    def of(cls, store: Store, problem: Problem, dual: Array) -> Self | None:
        """Return the panel, if x is such to within rounding."""
        if problem.rows.weights is not None or problem.n_outputs > 1 or not store.has_moments:
            return None
        labels, moves = store.stored_labels(), dual - dual.mean()
        labels -= labels.mean()
        with np.errstate(all="ignore"):
            slope = float((labels * moves).sum() / (labels * labels).sum())
            error = np.abs(moves - slope * labels).max()
        return cls(dual, slope) if error <= _ROUNDING * np.abs(moves).max() else None

    def products(self, moments: ColumnMoments) -> Array:
        """Return Aᵀx for the columns that have these moments."""
        return np.asarray(self._slope * moments.label_products + self._level * moments.sums)

    def correlate(self, block: ColumnBlock, columns: Array) -> Array:
        """The moments are not those of shifted columns."""
        if block.moments is None or block.centres is not None:
            return super().correlate(block, columns)
        return self.products(block.moments)[None, columns]


class Shortlist(StorePart):
    """A store's cheapest columns. `entry` is the greatest pressure of any other one."""

    def __init__(self, store: Store, ids: Array, entry: float) -> None:
        super().__init__(store, ids)
        self.entry = entry


def shortlist(
    store: Store, problem: Problem, panel: LabelPanel, loads: Histogram, threads: int
) -> Shortlist | None:
    """Return the columns that would fill the pool of `loads`, if the moments can tell."""
    shape, total = store.shape, problem.rows.total
    if shape.nnz < _LEAST_LENGTH * shape.n_columns or not problem.penalty.has_lambda_max:
        return None

    def rate(ids: Array, lengths: Array, moments: ColumnMoments) -> tuple[Array, ...]:
        sums, squares = moments.sums, moments.centred_squares
        terms = problem.terms(ColumnStatistics(ids, lengths, sums / total, squares, total), 1.0)
        pressures = terms.pressures(panel.products(moments))
        ranks = prices(terms, pressures, lengths)
        ranks[lengths == shape.n_rows] = 0  # Only a pass can centre these.
        return ids, ranks, pressures, lengths

    parts: list[list[Array]] = []
    entry, held, most = 0.0, 0, 0

    def cheapest(ids: Array, ranks: Array, pressures: Array) -> list[Array]:
        nonlocal entry
        is_kept = ranks < loads.reach(_SHARE)
        entry = max(entry, float(np.where(is_kept, 0, pressures).max(initial=0)))
        kept = np.flatnonzero(is_kept)
        return [ids[kept], ranks[kept], pressures[kept]]

    with closing(store.survey(rate, threads)) as blocks:
        for ids, ranks, pressures, lengths in blocks:
            loads.add(ranks, lengths)
            parts.append(cheapest(ids, ranks, pressures))
            if (held := held + len(parts[-1][0])) > most:
                parts = [cheapest(*map(np.concatenate, zip(*parts, strict=True)))]
                held = len(parts[0][0])
                most = 2 * held
    ids, _, _ = cheapest(*map(np.concatenate, zip(*parts, strict=True)))
    return Shortlist(store, ids, entry) if len(ids) else None
