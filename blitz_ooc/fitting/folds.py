"""Folds, as row weights: no row is copied, and a held-out row's score comes with the fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.runtime.log import log


def assign_folds(strata: Array, n_folds: int, seed: int) -> Array:
    """Deal the rows of each stratum, shuffled, to the folds in turn."""
    if n_folds > len(strata):
        raise DataError(f"--folds {n_folds} is more than the {len(strata)} rows; lower it")
    order = np.random.default_rng(seed).permutation(len(strata))
    order = order[np.argsort(strata[order], kind="stable")]
    folds = np.empty(len(strata), np.int32)
    folds[order] = np.arange(len(strata)) % n_folds
    return folds


def checked_folds(fold_of_row: ArrayLike) -> Array:
    """Return the caller's folds. A row in fold −1 is never held out."""
    folds = np.asarray(fold_of_row)
    if folds.ndim != 1 or not len(folds) or folds.dtype.kind not in "iu" or folds.min() < -1:
        raise OptionError("fold_of_row must hold a fold's number for each of the rows")
    if folds.max() < 0:
        raise OptionError("fold_of_row holds no row out")
    return folds


def held_out_rows(
    folds: Array, counts: Array, classes: Array | None, texts: Sequence[str] | None = None
) -> list[Array]:
    """Return a mask of the rows that each fold holds out. `counts` marks the rows with weight.

    A fit needs every class, so a class whose rows all lie in one fold is never held out. A fold
    that has no other rows is left out. `texts` are what the classes stand for, if they are text.
    """
    masks = []
    for fold in range(int(folds.max()) + 1):
        held_out = folds == fold
        if not ((counts & held_out).any() and (counts & ~held_out).any()):
            raise DataError(f"fold {fold} needs rows with weight both to train and to test on")
        if classes is not None:
            for rare in np.setdiff1d(classes[counts & held_out], classes[counts & ~held_out]):
                log.warning(
                    "fold %d has every row of class %s, so those rows are always trained on, "
                    "and the validation scores say nothing of that class",
                    fold, f"{texts[int(rare)]!r:.80}" if texts else f"{rare:g}",
                )  # fmt: skip
                held_out &= classes != rare
        if (counts & held_out).any():
            masks.append(held_out)
    if not masks:
        raise DataError("no row is left to test on; give rows of some class in at least two folds")
    return masks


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
