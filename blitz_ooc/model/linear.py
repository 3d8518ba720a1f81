"""A fitted linear model, and what it predicts."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.encoding import FIRST_HASHED_ID, Encoding
from blitz_ooc.errors import DataError, ModelError
from blitz_ooc.frames import Frame, real_numbers
from blitz_ooc.losses.base.loss import Loss
from blitz_ooc.model.file import read_document, write_document
from blitz_ooc.model.report import Report
from blitz_ooc.names import canonical, positions_by_name, repeated
from blitz_ooc.options import LOSSES
from blitz_ooc.runtime.memory import Budget, available_memory
from blitz_ooc.traits import PLAIN_EVENTS, EventValue


@dataclass(frozen=True, eq=False)
class Output:
    """One linear function of a row: `weights` apply to the raw values of `features`.

    `features` are uint64 ids and ascend. `names` are theirs, if the data had names, and
    `deviations` are then their standard deviations in the training rows.
    """

    intercept: float
    features: Array
    weights: Array
    names: Sequence[str] | None = None
    deviations: Array | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "intercept", float(self.intercept))
        object.__setattr__(self, "features", np.asarray(self.features, np.uint64))
        object.__setattr__(self, "weights", np.asarray(self.weights, np.float64))
        if self.deviations is not None:
            object.__setattr__(self, "deviations", np.asarray(self.deviations, np.float64))

    @classmethod
    def mixed(cls, outputs: Sequence["Output"], shares: Sequence[float]) -> "Output":
        """Return the sum of a share of each output, without names."""
        ids = np.unique(np.concatenate([output.features for output in outputs]))
        weights, intercept = np.zeros(len(ids)), 0.0
        for output, share in zip(outputs, shares, strict=True):
            weights[ids.searchsorted(output.features)] += share * output.weights
            intercept += share * output.intercept
        return cls(intercept, ids, weights)


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted model. It has one output, or one for each class: if over two, or under a softmax.

    `classes` are the data's labels, numbers or texts, ascending, or None for regression.
    `problem` holds the options that define the objective, `provenance` says how the model was
    made, and `encoding` how a table's cells become its features.
    """

    problem: dict[str, Any]
    classes: Sequence[Any] | None
    max_feature_id: int
    outputs: Sequence[Output]
    report: Report
    provenance: dict[str, Any] = field(default_factory=dict)
    runners_up: Array | None = None  # Ascending ids that came near to a weight, for a warm start.
    encoding: Encoding | None = None

    def __post_init__(self) -> None:
        if self.classes is not None:
            object.__setattr__(self, "classes", [plain_label(label) for label in self.classes])
        object.__setattr__(self, "max_feature_id", int(self.max_feature_id))

    def __repr__(self) -> str:
        from blitz_ooc.model.display import as_line

        return as_line(self)

    def _repr_html_(self) -> str:
        from blitz_ooc.model.display import as_html

        return as_html(self)

    def to_frame(self) -> Any:
        """Return the non-zero weights as a pandas data frame, strongest first.

        Its columns are `feature` and `weight`, after `class` if there are several outputs. If the
        data had names, it also has `name`, the feature's standard `deviation`, and `effect`, which
        is that times the weight. The intercepts are in `outputs`.
        """
        from blitz_ooc.model.display import as_frame

        return as_frame(self)

    @property
    def loss(self) -> Any:
        """The class of the loss."""
        return LOSSES[self.problem["loss"]]

    @property
    def has_probabilities(self) -> bool:
        """Whether scores are log-odds."""
        return self.loss.log_probabilities is not None

    @property
    def has_link(self) -> bool:
        """Whether a regression predicts a function of its score, and not the score itself."""
        return self.loss.link is not Loss.link

    @property
    def has_offsets(self) -> bool:
        """Whether the training rows had offsets, so that no row can be scored without one."""
        return self.problem.get("offsets") is True

    @property
    def event_values(self) -> tuple[EventValue, ...]:
        """What marked a censored row and an event in training; by default, 0 and 1."""
        values = self.problem.get("events", PLAIN_EVENTS)
        return tuple(each if isinstance(each, str) else float(each) for each in values)

    @property
    def has_text_labels(self) -> bool:
        return bool(self.classes and isinstance(self.classes[0], str))

    @property
    def has_hashed_features(self) -> bool:
        """Whether a level, a word, a cross or the like has a weight."""
        lasts = (output.features.max(initial=0) for output in self.outputs)
        return self.encoding is not None and max(lasts) >= FIRST_HASHED_ID

    @property
    def needs_table(self) -> bool:
        """Whether the training data had features that are not its columns, weighted or not."""
        return self.encoding is not None and self.max_feature_id >= FIRST_HASHED_ID

    @property
    def class_numbers(self) -> Array:
        """The number that a reader gives for each class: itself or, for a text, its place."""
        classes = self.classes or ()
        return np.array(range(len(classes)) if self.has_text_labels else classes, np.float64)

    def with_classes(self, classes: Sequence[Any]) -> "Model":
        """Return the model under other labels, which ascend as its own do."""
        texts = tuple(classes) if isinstance(classes[0], str) else None
        encoding = self.encoding and replace(self.encoding, classes=texts)
        return replace(self, classes=classes, encoding=encoding)

    def decision_function(self, X: Any, offsets: Any = None) -> Array:
        """Return the score of each row of a matrix, whose column j is feature id j.

        A data frame's columns are matched by name, if the model has names. With several outputs
        there is a column of scores for each. `offsets`, one number for all rows or one for each,
        are added. A model that `has_offsets` needs them, unless X has the column that held them.
        """
        scores = self._scores(X, offsets)
        return scores[:, 0] if len(self.outputs) == 1 else scores

    def predict(self, X: Any, offsets: Any = None) -> Array:
        """Return the label, or for regression the value, predicted for each row."""
        return self.predictions_from(self._scores(X, offsets))

    def predict_proba(self, X: Any, offsets: Any = None) -> Array:
        """Return the probability of each class, in the order of `classes`, for each row."""
        return np.asarray(np.exp(self.log_probabilities_from(self._scores(X, offsets))))

    def predictions_from(self, scores: Array) -> Array:
        """Return the predictions for scores that have a column for each output."""
        if self.classes is None:
            return np.asarray(self.loss.link(scores[:, 0]))
        classes = np.array(self.classes, object if self.has_text_labels else np.float64)
        return np.asarray(classes[self.chosen_from(scores)])

    def chosen_from(self, scores: Array) -> Array:
        """Return the place among `classes` of each row's prediction."""
        chosen = scores.argmax(axis=1) if len(self.outputs) > 1 else (scores[:, 0] > 0).astype(int)
        return np.asarray(chosen)

    def log_probabilities_from(self, scores: Array) -> Array:
        """Return log-probabilities, a column a class."""
        self.require_probabilities()
        return np.asarray(self.loss.log_probabilities(scores))

    def feature_ids_by_name(self) -> dict[str, int] | None:
        """Return the id of each feature that has a weight, or None if features have no names."""
        if any(output.names is None and len(output.features) for output in self.outputs):
            return None
        return {
            name: feature
            for output in self.outputs
            for name, feature in zip(output.names or (), output.features.tolist(), strict=True)
        }

    def require_distinct_names(self) -> None:
        """Refuse a model in which two features have one name, as no table can tell them apart."""
        if self.encoding is not None:  # Its columns are distinct, and its levels go by their ids.
            return
        names: dict[int, str] = {}
        for output in self.outputs:
            names.update(zip(output.features.tolist(), output.names or (), strict=False))
        if (name := repeated(map(canonical, names.values()))) is not None:
            raise ModelError(
                f"two of the model's features are named {name!r:.80}, so columns cannot be matched "
                "by name; give a matrix, or rename one and fit again"
            )

    def require_probabilities(self) -> None:
        """Refuse a model whose scores are not log-odds."""
        if not self.has_probabilities:
            others = " or ".join(name for name in LOSSES if LOSSES[name].log_probabilities)
            raise ModelError(
                f"a model with {self.problem['loss']} loss has no probabilities; "
                f"ask for its scores, or fit with --loss {others}"
            )

    def require_width(self, n_columns: int) -> None:
        """Refuse a matrix that lacks the last feature id: its ids have probably been shifted."""
        if self.needs_table:
            raise DataError(
                "the model was fitted on a table with more than numbers in it, so a matrix cannot "
                "stand for its rows; give a table or a data frame"
            )
        if n_columns <= self.max_feature_id:
            raise DataError(
                f"the matrix has {n_columns} columns, too few for the model's max_feature_id "
                f"{self.max_feature_id}; column j must be feature id j, so give scikit-learn's "
                f"loader zero_based=True and n_features={self.max_feature_id + 1}"
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file. A crash leaves the old file or the new one, whole."""
        if self.has_text_labels and self.encoding is None:
            raise ModelError(f"{path} was not written: text labels need the model's encoding")
        outputs = [
            {key: value for key, value in vars(output).items() if value is not None}
            for output in self.outputs
        ]
        document = vars(self) | {"outputs": outputs, "report": self.report.as_dict()}
        document["encoding"] = self.encoding and self.encoding.as_dict()
        document = {
            key: part for key, part in document.items() if part is not None or key == "classes"
        }
        write_document(path, document, self._version)

    @property
    def _version(self) -> int:
        """The oldest format whose readers all predict as this model does."""
        if self.has_offsets or self.has_link or self.loss.couples_classes:
            return 3
        is_plain = not (self.has_text_labels or self.has_hashed_features)
        return 1 if is_plain and (self.encoding is None or self.encoding.is_plain) else 2

    def _scores(self, X: Any, offsets: Any) -> Array:
        frame, encoding = Frame.of(X), self.encoding
        lacks_offsets = self.has_offsets and offsets is None
        if lacks_offsets and not (frame and encoding and (encoding.offset or encoding.exposure)):
            raise no_offsets()
        if lacks_offsets or self._must_encode(frame):
            from blitz_ooc.model.tables import frame_scores

            scores = frame_scores(self, X, lacks_offsets)
        else:
            scores = self._products(*self._named_columns(X) or self._numbered_columns(X))
        if offsets is not None:
            scores += _checked_offsets(offsets, len(scores))
        if not (finite := np.isfinite(scores).all(axis=1)).all():
            raise DataError(f"row {finite.argmin()} of the matrix has a value that is not finite")
        return scores

    def _must_encode(self, frame: Frame | None) -> bool:
        """Return whether a frame's cells are not simply the values of the model's features."""
        if frame is None or self.encoding is None:
            return False
        if self.has_hashed_features or self.encoding.width or not self.encoding.is_plain:
            return True
        if frame.names is None:
            return not frame.is_matrix
        used = positions_by_name((column.name for column in self.encoding.columns), frame.names)
        return len(used) > 0 and Frame(frame.select(used)).needs_encoding

    def _products(self, matrix: Any, positions: list[Array]) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.column_stack(
                [
                    _product(matrix, columns, output.weights) + output.intercept
                    for columns, output in zip(positions, self.outputs, strict=True)
                ]
            )

    def _named_columns(self, X: Any) -> tuple[Array, list[Array]] | None:
        """Return the columns in use and each output's among them, if X and the model have names."""
        frame = Frame.of(X)
        if frame is None or (ids := self.feature_ids_by_name()) is None or frame.names is None:
            return None
        self.require_distinct_names()
        names = sorted(ids, key=ids.__getitem__)
        features = np.array([ids[name] for name in names], np.uint64)
        matrix = frame.cells(slice(None), positions_by_name(names, frame.names))
        return matrix, [features.searchsorted(output.features) for output in self.outputs]

    def _numbered_columns(self, X: Any) -> tuple[Any, list[Array]]:
        matrix = _as_matrix(X)
        self.require_width(matrix.shape[1])
        return matrix, [output.features.astype(np.intp) for output in self.outputs]


def load_model(path: str | os.PathLike[str], mem: str | int | None = None) -> Model:
    """Read a model file, or raise `ModelError` if it is damaged, foreign or too new.

    Raise `BudgetError` if parsing it takes more than `mem`, by default all that is available.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"expected a Model or a model file's path, not a {type(path).__name__}")
    document = read_document(path, Budget(available_memory() if mem is None else mem))
    return Model(
        problem=document["problem"],
        classes=document.get("classes"),
        max_feature_id=document["max_feature_id"],
        outputs=[
            Output(*(output.get(each.name) for each in fields(Output)))
            for output in document["outputs"]
        ],
        report=document["report"],
        provenance=document.get("provenance", {}),
        runners_up=np.array(document["runners_up"], np.uint64)
        if "runners_up" in document
        else None,
        encoding=document["encoding"],
    )


def as_model(model: Model | str | os.PathLike[str], mem: str | int | None = None) -> Model:
    """Return a model, or the one in a file."""
    return model if isinstance(model, Model) else load_model(model, mem)


def plain_label(label: float | str) -> float | str:
    """Return a whole label as an int, so that it prints as its user wrote it."""
    if isinstance(label, str):
        return str(label)
    return int(label) if float(label).is_integer() and abs(label) <= 2**53 else float(label)


def no_offsets() -> DataError:
    """Return the error for rows that lack the offsets which their model was fitted with."""
    return DataError(
        "the model was fitted with offsets, and these rows have none; give --offsets FILE, or a "
        "table's --offset-column or --exposure-column. Offsets of 0 give "
        "the prediction for an exposure of 1"
    )


def _checked_offsets(given: Any, n_rows: int) -> Array:
    """Return a column of them, or of one for all rows."""
    offsets = real_numbers(given, "offsets")
    if offsets.shape not in ((), (n_rows,), (n_rows, 1)):
        raise DataError(
            f"offsets has shape {offsets.shape}, but X has {n_rows} rows; give one number a row"
        )
    if not (finite := np.isfinite(offsets)).all():
        raise DataError(f"the offset of row {finite.argmin()} is not a finite number")
    return offsets.reshape(-1, 1)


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
