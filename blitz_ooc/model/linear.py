"""A fitted linear model, and what it predicts."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blitz_ooc.errors import DataError, ModelError
from blitz_ooc.model.file import read_document, write_document
from blitz_ooc.model.report import Report
from blitz_ooc.sparse import Array


@dataclass(frozen=True, eq=False)
class Output:
    """One linear function of a row: `weights` apply to the raw values of `features`.

    `features` are uint64 ids and ascend. `names` are theirs, if the data had names.
    """

    intercept: float
    features: Array
    weights: Array
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "intercept", float(self.intercept))
        object.__setattr__(self, "features", np.asarray(self.features, np.uint64))
        object.__setattr__(self, "weights", np.asarray(self.weights, np.float64))


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted model. More than two `classes` have one output each; all else has one in all.

    `classes` are the data's labels, ascending, or None for regression. `problem` holds the
    options that define the objective, and `provenance` says how the model was made.
    """

    problem: dict[str, Any]
    classes: Sequence[float] | None
    max_feature_id: int
    outputs: Sequence[Output]
    report: Report
    provenance: dict[str, Any] = field(default_factory=dict)
    runners_up: Array | None = None  # Ascending ids that came near to a weight, for a warm start.

    def __post_init__(self) -> None:
        if self.classes is not None:
            object.__setattr__(self, "classes", [plain_label(label) for label in self.classes])
        object.__setattr__(self, "max_feature_id", int(self.max_feature_id))

    @property
    def has_probabilities(self) -> bool:
        """Whether scores are log-odds."""
        return bool(self.problem["loss"] == "logistic")

    def decision_function(self, X: Any) -> Array:
        """Return the score of each row of a matrix, whose column j is feature id j.

        With more than two classes there is a column of scores for each.
        """
        scores = self._scores(X)
        return scores[:, 0] if len(self.outputs) == 1 else scores

    def predict(self, X: Any) -> Array:
        """Return the label, or for regression the value, predicted for each row."""
        return self.predictions_from(self._scores(X))

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class, in the order of `classes`, for each row."""
        return np.asarray(np.exp(self.log_probabilities_from(self._scores(X))))

    def predictions_from(self, scores: Array) -> Array:
        """Return the predictions for scores that have a column for each output."""
        if self.classes is None:
            return scores[:, 0]
        chosen = scores.argmax(axis=1) if len(self.outputs) > 1 else (scores[:, 0] > 0).astype(int)
        return np.asarray(np.asarray(self.classes, np.float64)[chosen])

    def log_probabilities_from(self, scores: Array) -> Array:
        """Return log-probabilities, a column a class. One-against-rest odds are normalised."""
        self.require_probabilities()
        if len(self.outputs) == 1:
            return np.asarray(-np.logaddexp(0, scores * [1, -1]))
        logs = -np.logaddexp(0, -scores)
        return np.asarray(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))

    def feature_ids_by_name(self) -> dict[str, int] | None:
        """Return the id of each feature that has a weight, or None if features have no names."""
        if any(output.names is None and len(output.features) for output in self.outputs):
            return None
        return {
            name: feature
            for output in self.outputs
            for name, feature in zip(output.names or (), output.features.tolist(), strict=True)
        }

    def require_probabilities(self) -> None:
        """Refuse a model whose scores are not log-odds."""
        if not self.has_probabilities:
            raise ModelError(
                f"a model with {self.problem['loss']} loss has no probabilities; "
                "ask for its scores, or fit with --loss logistic"
            )

    def require_width(self, n_columns: int) -> None:
        """Refuse a matrix that lacks the last feature id: its ids have probably been shifted."""
        if n_columns <= self.max_feature_id:
            raise DataError(
                f"the matrix has {n_columns} columns, too few for the model's max_feature_id "
                f"{self.max_feature_id}; column j must be feature id j, so give scikit-learn's "
                f"loader zero_based=True and n_features={self.max_feature_id + 1}"
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file. A crash leaves the old file or the new one, whole."""
        outputs = [
            {key: value for key, value in vars(output).items() if value is not None}
            for output in self.outputs
        ]
        document = vars(self) | {"outputs": outputs, "report": self.report.as_dict()}
        if self.runners_up is None:
            del document["runners_up"]
        write_document(path, document)

    def _scores(self, X: Any) -> Array:
        matrix = _as_matrix(X)
        positions = self._frame_positions(getattr(X, "columns", None))
        if positions is None:
            self.require_width(matrix.shape[1])
            positions = [output.features.astype(np.intp) for output in self.outputs]
        with np.errstate(invalid="ignore", over="ignore"):
            scores = np.column_stack(
                [
                    _product(matrix, columns, output.weights) + output.intercept
                    for columns, output in zip(positions, self.outputs, strict=True)
                ]
            )
        if not (finite := np.isfinite(scores).all(axis=1)).all():
            raise DataError(f"row {finite.argmin()} of the matrix has a value that is not finite")
        return scores

    def _frame_positions(self, columns: Any) -> list[Array] | None:
        """Return where a data frame holds each output's features, if both have names."""
        is_named = columns is not None and all(isinstance(name, str) for name in columns)
        if not is_named or self.feature_ids_by_name() is None:
            return None
        return [positions_by_name(output.names or (), list(columns)) for output in self.outputs]


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model file, or raise `ModelError` if it is damaged, foreign or too new."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"expected a Model or a model file's path, not a {type(path).__name__}")
    document = read_document(path)
    return Model(
        problem=document["problem"],
        classes=document.get("classes"),
        max_feature_id=document["max_feature_id"],
        outputs=[
            Output(output["intercept"], output["features"], output["weights"], output.get("names"))
            for output in document["outputs"]
        ],
        report=document["report"],
        provenance=document.get("provenance", {}),
        runners_up=np.array(document["runners_up"], np.uint64)
        if "runners_up" in document
        else None,
    )


def as_model(model: Model | str | os.PathLike[str]) -> Model:
    """Return a model, or the one in a file."""
    return model if isinstance(model, Model) else load_model(model)


def plain_label(label: float) -> float:
    """Return a whole label as an int, so that it prints as its user wrote it."""
    return int(label) if float(label).is_integer() and abs(label) <= 2**53 else float(label)


def positions_by_name(names: Sequence[str], columns: Sequence[str]) -> Array:
    """Return the position in a table's `columns` of each of a model's feature names."""
    position = {name: index for index, name in enumerate(columns)}
    if missing := [name for name in names if name not in position]:
        others = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        raise DataError(
            f"the table lacks the column {missing[0]!r}{others}, which the model uses; "
            "columns are matched by name"
        )
    return np.array([position[name] for name in names], np.intp)


def _as_matrix(X: Any) -> Any:
    matrix = X if hasattr(X, "tocsr") else np.asarray(X)
    if matrix.ndim != 2:
        raise DataError(
            "expected a matrix with a row for each example; "
            "for a file or a store, use blitz_ooc.predict(model, data)"
        )
    return matrix.tocsr() if hasattr(matrix, "tocsr") else matrix


def _product(matrix: Any, columns: Array, weights: Array) -> Array:
    """Multiply some columns by their weights, in memory that does not grow with the width."""
    if isinstance(matrix, np.ndarray):
        try:
            return np.asarray(matrix[:, columns].astype(np.float64, copy=False) @ weights)
        except (TypeError, ValueError) as error:
            raise DataError(f"the matrix must hold only numbers ({error})") from None
    if matrix.shape[1] <= max(matrix.nnz, 2**20):  # SciPy allocates an index for each column.
        return np.asarray(matrix[:, columns] @ weights)
    used = np.flatnonzero(np.isin(matrix.indices, columns))
    order = np.argsort(columns)
    slots = order[np.searchsorted(columns, matrix.indices[used], sorter=order)]
    rows = np.searchsorted(matrix.indptr, used, side="right") - 1
    return np.bincount(rows, matrix.data[used] * weights[slots], matrix.shape[0])
