"""From the arguments of an estimator's `fit` to the data that `blitz_ooc.fit` takes."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from blitz_ooc.api.fit import CvResult, cross_validate, fit
from blitz_ooc.api.sources import encoded
from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.fitting.allocation import can_read_rows, plain_fit_bytes
from blitz_ooc.frames import Frame
from blitz_ooc.model import Model
from blitz_ooc.names import canonical
from blitz_ooc.options import Resources
from blitz_ooc.readers.matrices.source import MatrixSource
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.sklearn.arguments import MATRIX, checked_weights, fold_of_row, is_store
from blitz_ooc.store import Store, open_store

_MOST_LABELS = 2**14  # More than a fit takes for classes.


@dataclass(frozen=True)
class Examples:
    """An estimator's data, with each row's label and the rows' total weight."""

    estimator: Any
    data: Any
    labels: Callable[[], Array]  # Only a splitter needs them all.
    total_weight: float
    is_raw: bool  # A frame was encoded, and its labels numbered.

    def fit(self, lambda_: float, **objective: Any) -> Model:
        """Fit at one λ, from the estimator's last model if it asks for a warm start."""
        start = getattr(self.estimator, "model_", None) if self.estimator.warm_start else None
        if start and start.has_text_labels and self.is_raw:
            start = start.with_classes(start.class_numbers.tolist())
        options = self._common_options() | objective
        return fit(self.data, lambda_=lambda_, warm_start=start, **options).model

    def cross_validate(self, **objective: Any) -> CvResult:
        """Cross-validate over the estimator's `cv`."""
        labels = self.labels()
        splitter = check_cv(self.estimator.cv, labels, classifier=is_classifier(self.estimator))
        options = self._common_options() | objective
        return cross_validate(self.data, fold_of_row=fold_of_row(splitter, labels), **options)

    def relabelled(self, model: Model) -> Model:
        """Return a model of these examples, under their text labels if those were numbered."""
        classes = getattr(self.estimator, "classes_", [0])
        if self.is_raw and all(isinstance(each, str) for each in classes):
            return model.with_classes(list(classes))
        return model

    def _common_options(self) -> dict[str, Any]:
        same = ("standardize", "tol", "mem", "threads")
        return {name: getattr(self.estimator, name) for name in same} | {
            "intercept": self.estimator.fit_intercept,
            "max_passes": self.estimator.max_iter,
        }


@contextmanager
def examples_of(estimator: Any, X: Any, y: Any, weights: Any) -> Iterator[Examples]:
    """Give the data, and note its columns and classes on the estimator as `validate_data` does."""
    if not is_store(X):
        with _held(estimator, X, y, weights) as examples:
            yield examples
        return
    if isinstance(getattr(estimator, "class_weight", None), dict):
        raise OptionError("with a store, class_weight is 'balanced' or None; or store weights")
    if y is not None or weights is not None:
        raise OptionError("a store holds its labels and weights; call fit(store)")
    with ExitStack() as stack:
        store = X if isinstance(X, Store) else stack.enter_context(open_store(X))
        # Twice, as scikit-learn doubts classes that hardly repeat.
        _stored_targets(estimator, store, store.distinct_labels(_MOST_LABELS).repeat(2))
        names = store.all_feature_names()
        _forget_columns(estimator, len(names) if names else store.shape.max_feature_id + 1)
        _note_names(estimator, names)
        labels = partial(_all_targets, estimator, store)
        yield Examples(estimator, store, labels, store.total_weight(), False)


@contextmanager
def _held(estimator: Any, X: Any, y: Any, weights: Any) -> Iterator[Examples]:
    is_numeric = not is_classifier(estimator)
    with ExitStack() as stack:
        if (frame := Frame.to_train_on(X)) is not None and frame.needs_encoding:
            names: Any = [canonical(str(label)) for label in frame.labels]
            _forget_columns(estimator, len(names))
            y = validate_data(estimator, y=y, y_numeric=is_numeric, reset=False)
            labels, weights = _targets(estimator, y, checked_weights(weights, len(y)))
            resources = Resources(mem=estimator.mem, threads=estimator.threads)
            data: Any = stack.enter_context(encoded((frame.table, labels, weights), resources))
        else:
            X, names = (X, None) if frame is None else (frame.table, frame.names)
            X, y = validate_data(estimator, X, y, y_numeric=is_numeric, **MATRIX)
            labels, weights = _targets(estimator, y, checked_weights(weights, len(y)))
            data = MatrixSource(X, labels, weights, names=names)
        _note_names(estimator, names)
        total = float(len(labels) if weights is None else weights.sum())
        yield Examples(estimator, data, lambda: labels, total, isinstance(data, Store))


def _forget_columns(estimator: Any, count: int) -> None:
    estimator.n_features_in_ = count
    vars(estimator).pop("feature_names_in_", None)


def _note_names(estimator: Any, names: Any) -> None:
    if names and not hasattr(estimator, "feature_names_in_"):
        estimator.feature_names_in_ = np.array(names, object)


def _all_targets(estimator: Any, store: Store) -> Array:
    if not can_read_rows(budget := Budget(estimator.mem), store.shape.n_rows, 1):
        budget.reserve(plain_fit_bytes(store), "fit this data")
    return _stored_targets(estimator, store, store.labels())


def _stored_targets(estimator: Any, store: Store, labels: Array) -> Array:
    if store.classes and is_classifier(estimator):
        labels = np.array(store.classes, object)[labels.astype(np.intp)]
    return _targets(estimator, labels, None)[0]


def _targets(estimator: Any, y: Array, weights: Array | None) -> tuple[Array, Array | None]:
    """Return the labels as numbers, and the rows' weights. A classifier gets its `classes_`."""
    if not is_classifier(estimator):
        return y, weights
    check_classification_targets(y)
    if isinstance(estimator.class_weight, dict):
        by_class = compute_sample_weight(estimator.class_weight, y)
        weights = by_class if weights is None else by_class * weights
    estimator.classes_ = classes = np.unique(y if weights is None else y[weights > 0])
    if len(classes) < 2:
        raise DataError(f"a classifier needs two classes, but y has one class: {y[0]}")
    if y.dtype.kind in "iuf" and np.abs(y).max() <= 2**53:  # So `model_` has the real labels.
        return np.where(np.isin(y, classes), y, classes[0]), weights
    return np.minimum(classes.searchsorted(y), len(classes) - 1), weights
