"""Predicting and evaluating, a block of rows at a time, within the budget."""

import os
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.model import auc
from blitz_ooc.model.linear import Model, as_model
from blitz_ooc.model.metrics import Metrics, ScoredRows, measure
from blitz_ooc.model.scorer import Scorer
from blitz_ooc.names import positions_by_name
from blitz_ooc.options import PredictOptions, ReadOptions
from blitz_ooc.progress import StageListener
from blitz_ooc.runtime.memory import MB, Budget
from blitz_ooc.runtime.threads import default_threads

if TYPE_CHECKING:
    from blitz_ooc.store import Store

ModelOrPath: TypeAlias = Model | str | os.PathLike[str]

_PIECE_SCORES = 2**15
_PIECE_BYTES = 256 * _PIECE_SCORES  # A piece's temporaries, or its predictions as text.
_WEIGHT_BYTES = 200  # A weight of the model: as parsed JSON, as arrays and in the hash table.
_MOST_RANKING_BYTES = 2000 * MB
_MOST_SLABS = 16  # Of a segment whose scores do not all fit. Each reads its short columns again.
_LABELS_AT_ONCE = 2**17


def predict(model: ModelOrPath, data: Any, **options: Any) -> Array:
    """Return a prediction for each row of a store, a file or a matrix.

    With `scores=True` or `probability=True`, more than two classes have a column each; for two,
    the probability is the second's. The result is not counted in `mem`: see `predict_blocks`.
    """
    return np.concatenate(list(predict_blocks(model, data, **options)))


def predict_blocks(
    model: ModelOrPath, data: Any, *, progress: StageListener | None = None, **options: Any
) -> Generator[Array, None, None]:
    """Yield what `predict` returns, a block of rows at a time."""
    settings = PredictOptions.from_keywords(**options)
    model = as_model(model, settings.mem)
    if settings.probability:
        model.require_probabilities()
    with _Scoring(model, settings, progress, need_labels=False) as scoring:
        for piece in scoring.start(data):
            values = piece.scores
            if settings.probability:
                values = np.exp(model.log_probabilities_from(values))
            if not (settings.scores or settings.probability):
                values = model.predictions_from(values)
            elif len(model.outputs) == 1:
                values = values[:, -1]
            yield values.copy()  # The scores' room is reused.


def evaluate(
    model: ModelOrPath, data: Any, *, progress: StageListener | None = None, **options: Any
) -> Metrics:
    """Return `n_rows` with `accuracy`, `auc` and `log_loss`, or with `rmse`, `mae` and `r2`.

    `data` is a store, a file, `(X, y)` or `(X, y, weights)`. Rows count by their weights. The
    AUC of more than two classes is the mean of each against the rest.
    """
    settings = ReadOptions.from_keywords(**options)
    model = as_model(model, settings.mem)
    if settings.scratch:
        settings.scratch.mkdir(parents=True, exist_ok=True)
    with _Scoring(model, settings, progress, need_labels=True) as scoring:
        pieces = scoring.start(data, also=auc.LEAST_BYTES)
        memory = auc.LEAST_BYTES + scoring.budget.share(1, at_most=_MOST_RANKING_BYTES)
        return measure(model, pieces, memory, settings.scratch or Path())


class _Scoring(ExitStack):
    """One run of a model over some data. Leaving it closes what it has opened."""

    def __init__(
        self, model: Model, options: ReadOptions, progress: StageListener | None, need_labels: bool
    ) -> None:
        super().__init__()
        self._model, self._options, self.budget = model, options, Budget(options.mem)
        self._progress = progress or (lambda stage, done, total: None)
        self._need_labels = need_labels
        self._purpose = "evaluate this model" if need_labels else "predict with this model"
        self._names = model.feature_ids_by_name()

    def start(self, data: Any, also: int = 0) -> Iterator[ScoredRows]:
        """Reserve memory now, with `also` for the caller, and return the scored rows to come."""
        n_weights = sum(len(output.features) for output in self._model.outputs)
        also += _PIECE_BYTES + _WEIGHT_BYTES * n_weights
        store = self._as_store(data)
        blocks = self._from_rows(data, also) if store is None else self._from_store(store, also)
        return _finite_pieces(self.enter_context(closing(blocks)))

    def _as_store(self, data: Any) -> "Store | None":
        is_path = isinstance(data, str | os.PathLike)
        if is_path and not (os.path.isdir(data) or "://" in os.fspath(data)):
            return None  # A plain file need not wait for the store's imports.
        from blitz_ooc.store import Store, is_store, open_store

        if is_path and is_store(data):
            return self.enter_context(open_store(data))
        return data if isinstance(data, Store) else None

    def _from_rows(self, data: Any, also: int) -> Generator[ScoredRows, None, None]:
        from blitz_ooc.readers.reader import open_rows
        from blitz_ooc.readers.tables.columns import KnownColumns

        model, options = self._model, self._options
        inputs = (data, None) if hasattr(data, "shape") else data
        known = None if self._names is None else KnownColumns(self._names)
        if model.provenance.get("sum_duplicates") is True:
            options = replace(options, sum_duplicates=True)
        rows = self.enter_context(
            open_rows(inputs, options, self.budget, need_labels=self._need_labels, known=known)
        )
        if rows.feature_names is not None:
            model.require_distinct_names()
        rows.reserve(self._purpose, also=also, row_bytes=8 * len(model.outputs))

        def blocks() -> Generator[ScoredRows, None, None]:
            for batch, scores in rows.scan(Scorer(model).score_rows):
                if rows.width is not None and (known is None or rows.feature_names is None):
                    model.require_width(rows.width)
                elif rows.feature_names is not None and known is None:
                    raise DataError(
                        "the model has no feature names to match the table's columns to; "
                        "give rows in the format that it was trained on"
                    )
                self._progress("read", rows.bytes_read, rows.total_bytes)
                yield ScoredRows(scores, batch.block.labels, batch.weights)

        return blocks()

    def _from_store(self, store: "Store", also: int) -> Generator[ScoredRows, None, None]:
        """A column adds to every row of its segment, so the scores are held a slab at a time."""
        options, n_rows = self._options, max(store.segment_rows, default=1)
        if options.labels or options.label_column:
            raise OptionError("a store holds its labels; leave out --labels and --label-column")
        row_bytes = 8 * len(self._model.outputs)
        least_rows = -(-n_rows // _MOST_SLABS)
        # Labels and weights, while the caller still holds the ones before.
        also += least_rows * row_bytes + 32 * min(n_rows, _LABELS_AT_ONCE) * self._need_labels
        threads = options.threads or default_threads()
        while threads > 1 and store.chosen_columns_bytes(threads) > (self.budget.free - also) / 2:
            threads //= 2
        self.budget.reserve(also + store.chosen_columns_bytes(threads), self._purpose)
        more_rows = self.budget.share(0.8, (n_rows - least_rows) * row_bytes) // row_bytes
        return self._slabs(store, least_rows + more_rows, threads)

    def _slabs(self, store: "Store", step: int, threads: int) -> Generator[ScoredRows, None, None]:
        scorer = Scorer(self._model)
        ids, slots = self._stored_ids(store, scorer.features)
        slab = np.empty((step, len(scorer.intercepts)))
        done, total = 0, sum(store.segment_rows)
        for columns in store.chosen_columns(ids):
            segment = columns.segment
            for first in range(0, segment.n_rows, step):
                scores = slab[: segment.n_rows - first]
                scores[:] = scorer.intercepts
                with closing(columns.read(range(first, first + len(scores)), threads)) as stretches:
                    for stretch in stretches:
                        entries = stretch.starts, stretch.stops, stretch.rows, stretch.values
                        scorer.add_columns(entries, slots[stretch.columns], first, scores)
                        self._progress("score", done, total)
                for start in range(0, len(scores), _LABELS_AT_ONCE):
                    some = scores[start : start + _LABELS_AT_ONCE]
                    labels, weights = np.broadcast_to(np.nan, len(some)), None
                    if self._need_labels:
                        labels = segment.read("labels", first + start, np.empty(len(some)))
                    if self._need_labels and store.is_weighted:
                        weights = segment.read("weights", first + start, np.empty(len(some)))
                    yield ScoredRows(some, labels, weights)
                    done += len(some)
                    self._progress("score", done, total)

    def _stored_ids(self, store: "Store", features: Array) -> tuple[Array, Array]:
        """Return the store's ids of the features, ascending, and each one's place in `features`."""
        ids, columns = features, store.all_feature_names()
        if self._names is not None and columns is not None:
            self._model.require_distinct_names()
            names = sorted(self._names, key=self._names.__getitem__)
            ids = positions_by_name(names, columns).astype(np.uint64)
        order = ids.argsort()
        return ids[order], order


def _finite_pieces(blocks: Iterator[ScoredRows]) -> Iterator[ScoredRows]:
    rows_before = 0
    for block in blocks:
        step = max(_PIECE_SCORES // block.scores.shape[1], 1)
        for start in range(0, len(block.scores), step):
            piece = block[start : start + step]
            if not (finite := np.isfinite(piece.scores).all(axis=1)).all():
                raise DataError(
                    f"the score of row {rows_before + finite.argmin() + 1} overflows; "
                    "its values are far larger than those that the model was trained on"
                )
            rows_before += len(piece.scores)
            yield piece
