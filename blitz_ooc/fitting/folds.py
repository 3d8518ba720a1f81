"""Folds, as row weights: no row is copied, and a held-out row's score comes with the fit."""

import copy
import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.rows.base import RowVectors
from blitz_ooc.runtime.log import log

BLOCK_ROWS = 2**20  # Rows are shuffled within blocks of so many.
ROW_BYTES = 64  # To deal a row of a block.

RowBlocks = Callable[[int, slice], Iterable[RowVectors]]  # Some rows, in blocks of a given length.


@dataclass(frozen=True)
class Strata:
    """The kinds of row that are dealt out evenly. A fit needs some of each that has a name."""

    names: Sequence[str | None] = (None,)
    of: Callable[[RowVectors], Array | int] = lambda vectors: 0


class Folds:
    """The fold that holds each row out, made again whenever it is asked for, a block at a time.

    A stratum that a fit needs, and whose rows all lie in one fold, is never held out. A fold that
    has no other rows is left out, and the `count` others are numbered from 0.
    """

    def __init__(self, rows: RowBlocks, strata: Strata, deal: "Array | tuple[int, int]") -> None:
        """`deal` is each row's fold, or their number and a seed."""
        self._rows, self._strata, self._deal = rows, strata, deal
        self._span, self._first = slice(0, None), 0  # Its rows, and where their first block starts.
        n_folds = deal[0] if isinstance(deal, tuple) else int(deal.max()) + 1
        self._n_strata, digest = len(strata.names), hashlib.sha256()
        cells, n_rows = np.empty(0, np.int64), 0  # Pairs of a fold and a stratum.
        dealer = _Dealer(*deal, self._n_strata) if isinstance(deal, tuple) else None
        self._dealers = [copy.deepcopy(dealer)]  # As it stands before each block.
        for vectors, folds, places in self._dealt(dealer):
            self._dealers.append(copy.deepcopy(dealer))
            digest.update(folds.data)
            own = (folds + np.int64(1)) * self._n_strata + places
            own = own if vectors.weights is None else own[vectors.weights > 0]
            cells, n_rows = np.union1d(cells, own), n_rows + len(own)
        if isinstance(deal, tuple) and n_folds > n_rows:
            raise DataError(f"--folds {n_folds} is more than the {n_rows} rows; lower it")
        self.digest = digest.digest()
        self._settle(n_folds, cells // self._n_strata - 1, cells % self._n_strata)

    def of_rows(self, rows: range) -> "Folds":
        """Return the same folds for some rows alone. They hold nothing of the other blocks."""
        some, block = copy.copy(self), rows.start // BLOCK_ROWS
        some._span, some._first = slice(rows.start, rows.stop), block * BLOCK_ROWS
        some._dealers = [self._dealers[block]]
        if not isinstance(self._deal, tuple):
            some._deal = self._deal[some._first : _end_of_block(rows.stop)]
        return some

    def blocks(self) -> Iterator[RowVectors]:
        """Yield the rows with their folds, as int32. That of a row that none holds out is −1."""
        first, span = self._first, self._span
        for vectors, dealt, strata in self._dealt(copy.deepcopy(self._dealers[0])):
            folds = self._numbers[dealt]
            folds[self._is_rare[strata]] = -1
            own = slice(max(span.start - first, 0), span.stop and span.stop - first)
            yield vectors._replace(folds=folds).take(own)
            first += len(folds)

    def _dealt(self, dealer: "_Dealer | None") -> Iterator[tuple[RowVectors, Array, Array]]:
        """Yield whole blocks of rows, with their folds as they were dealt, and their strata."""
        deal, start, stop = self._deal, 0, self._span.stop
        for vectors in self._rows(BLOCK_ROWS, slice(self._first, stop and _end_of_block(stop))):
            labels, weights = vectors.labels, vectors.weights
            strata = np.full(len(labels), self._strata.of(vectors), np.int16)
            folds = np.full(len(labels), -1, np.int32)
            if dealer is None:
                folds[:] = deal[start : (start := start + len(labels))]
            else:
                counted = slice(None) if weights is None else weights > 0
                folds[counted] = dealer.deal(strata[counted])
            yield vectors, folds, strata

    def _settle(self, n_folds: int, folds: Array, strata: Array) -> None:
        """`folds` and `strata` are the pairs that some row with weight has."""
        present = np.unique(folds)
        lacking = np.setdiff1d(np.arange(min(n_folds, len(present) + 1)), present)
        if len(present) < 2 or len(lacking):
            fold = lacking[0] if len(present) > 1 else 0
            raise DataError(f"fold {fold} needs rows with weight both to train and to test on")
        self._is_rare = np.bincount(strata, minlength=self._n_strata) == 1
        self._is_rare &= [name is not None for name in self._strata.names]
        for fold, stratum in zip(folds.tolist(), strata.tolist(), strict=True):
            if fold >= 0 and self._is_rare[stratum]:
                log.warning(
                    "fold %d has every row %s, so those rows are always trained on, "
                    "and the validation scores say nothing of them",
                    fold, self._strata.names[stratum],
                )  # fmt: skip
        kept = np.unique(folds[(folds >= 0) & ~self._is_rare[strata]])
        if not len(kept):
            raise DataError(
                "no row is left to test on; give rows of some class in at least two folds"
            )
        self.count, self._numbers = len(kept), np.full(n_folds + 1, -1, np.int32)
        self._numbers[kept] = np.arange(len(kept))


def _end_of_block(row: int) -> int:
    return -(-row // BLOCK_ROWS) * BLOCK_ROWS


class _Dealer:
    """Deals the rows of each stratum, shuffled, to the folds in turn."""

    def __init__(self, n_folds: int, seed: int, n_strata: int) -> None:
        self._n_folds, self._random = n_folds, np.random.default_rng(seed)
        self._turns = np.full(n_strata, -1)  # Where each stratum goes on, once it has begun.
        self._begun = 0  # Where the next to begin does so.

    def deal(self, strata: Array) -> Array:
        order = self._random.permutation(len(strata))
        order = order[np.argsort(strata[order], kind="stable")]
        counts = np.bincount(strata, minlength=len(self._turns))
        firsts = counts * (self._turns < 0)
        self._turns = np.where(firsts > 0, self._begun + firsts.cumsum() - firsts, self._turns)
        turns = np.repeat(self._turns - (counts.cumsum() - counts), counts)
        turns += np.arange(len(strata))
        folds = np.empty(len(strata), np.int32)
        folds[order] = turns % self._n_folds
        self._turns, self._begun = self._turns + counts, self._begun + int(firsts.sum())
        return folds


def checked_folds(fold_of_row: ArrayLike) -> Array:
    """Return the caller's folds. A row in fold −1 is never held out."""
    folds = np.asarray(fold_of_row)
    if folds.ndim != 1 or not len(folds) or folds.dtype.kind not in "iu" or folds.min() < -1:
        raise OptionError("fold_of_row must hold a fold's number for each of the rows")
    if folds.max() < 0:
        raise OptionError("fold_of_row holds no row out")
    return folds


@dataclass(frozen=True)
class ValidationCurve:
    """The validation loss at each λ, descending, over the folds."""

    mean: Array
    standard_error: Array

    @classmethod
    def of(cls, fold_scores: Sequence[Sequence[float]]) -> "ValidationCurve":
        """Return the curve of scores that have a row for each fold."""
        scores = np.array(fold_scores)
        spread = scores.std(axis=0) / np.sqrt(max(len(scores) - 1, 1))
        return cls(scores.mean(axis=0), spread)

    @property
    def best(self) -> int:
        """The place of the least mean."""
        return int(self.mean.argmin())

    @property
    def sparsest_as_good(self) -> int:
        """The place of the greatest λ within one standard error of the best."""
        return int(np.argmax(self.mean <= self.mean[self.best] + self.standard_error[self.best]))
