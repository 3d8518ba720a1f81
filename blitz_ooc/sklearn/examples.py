"""From the arguments of an estimator's `fit` to the data that `blitz_ooc.fit` takes."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils import _safe_indexing  # Public, in spite of its name.
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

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
from blitz_ooc.sklearn.arguments import MATRIX, checked_weights, is_store
from blitz_ooc.store import Store, open_store

_MOST_LABELS = 2**14  # More than a fit takes for classes.


@dataclass(frozen=True, eq=False)
class StoredRows:
    """Some rows of a store, as a scorer hands them back to an estimator."""

    store: Store
    rows: Array


@dataclass(frozen=True, eq=False)
class Examples:
    """An estimator's data, as a source of columns and as it was given."""

    estimator: Any
    source: Store | MatrixSource
    total_weight: float
    X: Any
    y: Array | None = None  # A store holds its own.
    sample_weight: Array | None = None

    @property
    def is_raw(self) -> bool:
        """Whether a frame was encoded, and its labels numbered."""
        return isinstance(self.source, Store) and self.source is not self.X

    def labelled(self) -> tuple[Array, Array | None]:
        """Return each row's label and weight, as the user has them."""
        if self.y is not None:
            return self.y, self.sample_weight
        if not can_read_rows(budget := Budget(self.estimator.mem), self.X.shape.n_rows, 1):
            budget.reserve(plain_fit_bytes(self.X), "fit this data")
        return _as_given(self.estimator, self.X, self.X.labels()), self.X.row_weights()

    def rows(self, places: Array) -> Any:
        """Return some rows, in a form that an estimator predicts from."""
        if isinstance(self.X, Store):
            return StoredRows(self.X, places)
        return _safe_indexing(self.X, places)

    def relabelled(self, model: Model) -> Model:
        """Return a model of these examples, under their text labels if those were numbered."""
        classes = getattr(self.estimator, "classes_", [0])
        if self.is_raw and all(isinstance(each, str) for each in classes):
            return model.with_classes(list(classes))
        return model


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
        labels = store.distinct_labels(_MOST_LABELS).repeat(2)
        _targets(estimator, _as_given(estimator, store, labels), None)
        names = store.all_feature_names()
        _forget_columns(estimator, len(names) if names else store.shape.max_feature_id + 1)
        _note_names(estimator, names)
        yield Examples(estimator, store, store.total_weight(), store)


@contextmanager
def _held(estimator: Any, X: Any, y: Any, weights: Any) -> Iterator[Examples]:
    is_numeric = not is_classifier(estimator)
    with ExitStack() as stack:
        if (frame := Frame.to_train_on(X)) is not None and frame.needs_encoding:
            names: Any = [canonical(str(label)) for label in frame.labels]
            _forget_columns(estimator, len(names))
            y = validate_data(estimator, y=y, y_numeric=is_numeric, reset=False)
            X, given = frame.table, checked_weights(weights, len(y))
            labels, weights = _targets(estimator, y, given)
            resources = Resources(mem=estimator.mem, threads=estimator.threads)
            data: Any = stack.enter_context(encoded((X, labels, weights), resources))
        else:
            X, names = (X, None) if frame is None else (frame.table, frame.names)
            X, y = validate_data(estimator, X, y, y_numeric=is_numeric, **MATRIX)
            labels, weights = _targets(estimator, y, given := checked_weights(weights, len(y)))
            data = MatrixSource(X, labels, weights, names=names)
        _note_names(estimator, names)
        total = float(len(labels) if weights is None else weights.sum())
        yield Examples(estimator, data, total, X, y, given)


def _forget_columns(estimator: Any, count: int) -> None:
    estimator.n_features_in_ = count
    vars(estimator).pop("feature_names_in_", None)


def _note_names(estimator: Any, names: Any) -> None:
    if names and not hasattr(estimator, "feature_names_in_"):
        estimator.feature_names_in_ = np.array(names, object)


def _as_given(estimator: Any, store: Store, labels: Array) -> Array:
    if store.classes and is_classifier(estimator):
        return np.array(store.classes, object)[labels.astype(np.intp)]
    return labels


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
