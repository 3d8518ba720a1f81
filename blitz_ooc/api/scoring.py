"""A model's scores on rows or on a store, a block at a time, within the budget."""

import os
from collections.abc import Collection, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.declaration import flag_of
from blitz_ooc.encoding import Encoding
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.model.linear import Model, no_offsets
from blitz_ooc.model.metrics import ScoredRows, but_the_classes
from blitz_ooc.model.scorer import Scorer, add_offsets
from blitz_ooc.names import positions_by_name
from blitz_ooc.options import ReadOptions
from blitz_ooc.progress import StageListener
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.runtime.threads import default_threads
from blitz_ooc.traits import EVENT, OFFSET, WEIGHT, EventCodes, Traits, are_events, event_text

if TYPE_CHECKING:
    from blitz_ooc.readers.side_files.traits import SideTraits
    from blitz_ooc.store import Store

_PIECE_SCORES = 2**15
_PIECE_BYTES = 256 * _PIECE_SCORES  # A piece's temporaries, or its predictions as text.
_WEIGHT_BYTES = 200  # A weight of the model: as parsed JSON, as arrays and in the hash table.
_KEPT_BYTES = 400  # A row's cells that `--keep` names, as Python's objects.
_LEAST_SLAB_BYTES = 2**22  # Less would save little, and each slab reads short columns again.
_LABELS_AT_ONCE = 2**17


class Scoring(ExitStack):
    """One run of a model over some data. Leaving it closes what it has opened."""

    def __init__(
        self, model: Model, options: ReadOptions, progress: StageListener | None, need_labels: bool
    ) -> None:
        super().__init__()
        self._model, self._options, self.budget = model, options, Budget(options.mem)
        self._progress = progress or (lambda stage, done, total: None)
        self._need_labels = need_labels
        self._purpose = "evaluate this model" if need_labels else "predict with this model"
        names = model.feature_ids_by_name()
        self._known = None if names is None else model.encoding or Encoding.of_numbers(names)
        self._uses_events = need_labels and model.loss.couples_rows
        if self._known and not self._uses_events:
            self._known = replace(self._known, event=None)
        for name in () if self._uses_events else ("events", "event_column"):
            if getattr(options, name, None):
                raise OptionError(
                    f"{flag_of(name)} has no effect on a model with {model.problem['loss']} loss"
                )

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

        model, options, known = self._model, self._options, self._known
        inputs = (data, None) if hasattr(data, "shape") else data
        if model.provenance.get("sum_duplicates") is True:
            options = replace(options, sum_duplicates=True)
        reading = partial(open_rows, need_labels=self._need_labels, is_frozen=known is not None)
        rows = self.enter_context(
            reading(inputs, options, self.budget, known=known, events=model.event_values)
        )
        row_bytes = 8 * len(model.outputs) + _KEPT_BYTES * bool(getattr(options, "keep", None))
        rows.reserve(self._purpose, also=also, row_bytes=row_bytes)

        def on_read() -> None:
            self._progress("read", rows.bytes_read, rows.total_bytes)

        def blocks() -> Generator[ScoredRows, None, None]:
            for number, (batch, scores) in enumerate(rows.scan(Scorer(model).score_rows, on_read)):
                if not (number and rows.has_tables):
                    self._check_fit(rows.has_tables, rows.width)
                    self._check_traits(rows.trait_vectors)
                kept = {name: np.array(cells, object) for name, cells in batch.kept.items()}
                yield _scored(scores, batch.block.labels, batch.traits, kept)

        return blocks()

    def _check_fit(self, has_tables: bool, width: int | None) -> None:
        """Refuse rows whose features cannot be the model's."""
        model, remedy = self._model, "give rows in the format that it was trained on"
        if has_tables and self._known is not None:
            model.require_distinct_names()
        elif width is not None:
            model.require_width(width)
        elif has_tables:
            raise DataError(f"the model has no feature names to match columns to; {remedy}")
        elif model.has_hashed_features:
            raise DataError(f"the model has weights on a table's levels; {remedy}")
        if self._need_labels and model.has_text_labels and not has_tables:
            raise DataError("the model's labels are text, which only a table has; give one")

    def _check_traits(self, vectors: Collection[str]) -> None:
        """Refuse rows that lack what the model's rows had."""
        if self._model.has_offsets and OFFSET.vector not in vectors:
            raise no_offsets()
        if self._uses_events and "events" in self._model.problem and EVENT.vector not in vectors:
            raise DataError(
                "the model was fitted with events, and these rows have none; give --events FILE, "
                "or a table's --event-column"
            )

    def _from_store(self, store: "Store", also: int) -> Generator[ScoredRows, None, None]:
        """A column adds to every row of its segment, so the scores are held a slab at a time."""
        options, n_rows = self._options, max(store.segment_rows, default=1)
        if options.labels or options.label_column:
            raise OptionError("a store holds its labels; leave out --labels and --label-column")
        if flag := options.table_flag:
            raise OptionError(f"{flag} is for tables, not for a store")
        beside = self._side_traits()
        given = beside.vectors if beside else set()
        stored = self._stored_traits(store, given)
        self._check_traits({*stored, *given})
        row_bytes = 8 * len(self._model.outputs)
        least_rows = min(n_rows, -(-_LEAST_SLAB_BYTES // row_bytes))
        # Labels and traits, while the caller still holds the ones before.
        n_vectors = 2 * self._need_labels + len({*stored, *given} - {WEIGHT.vector})
        also += least_rows * row_bytes + 16 * n_vectors * min(n_rows, _LABELS_AT_ONCE)
        also += beside.buffer_bytes if beside else 0
        threads = options.threads or default_threads()
        while threads > 1 and store.chosen_columns_bytes(threads) > (self.budget.free - also) / 2:
            threads //= 2
        self.budget.reserve(also + store.chosen_columns_bytes(threads), self._purpose)
        more_rows = self.budget.share(0.8, (n_rows - least_rows) * row_bytes) // row_bytes
        return self._slabs(store, least_rows + more_rows, threads, stored, beside)

    def _side_traits(self) -> "SideTraits | None":
        options = self._options
        if not (options.offsets or getattr(options, EVENT.vector, None)):
            return None
        from blitz_ooc.readers.side_files.traits import SideTraits

        return SideTraits(options, EventCodes(self._model.event_values), self)

    def _stored_traits(self, store: "Store", given: Collection[str]) -> list[str]:
        """Return those of a store's vectors that count, and that no option takes the place of."""
        counts = {
            WEIGHT.vector: self._need_labels,
            OFFSET.vector: self._model.has_offsets,
            EVENT.vector: self._uses_events,
        }
        if store.has_offsets and not (self._model.has_offsets or OFFSET.vector in given):
            log.warning("the store's offsets are left out, as the model was fitted without any")
        return [name for name in store.trait_vectors if counts[name] and name not in given]

    def _event_meanings(self, store: "Store") -> Array:
        """Return whether each of a store's values is an event, by the rule of the training rows."""
        values, rule = store.event_values, self._model.event_values
        if "events" not in self._model.problem:
            return are_events(values)
        if foreign := [value for value in values if value not in rule]:
            raise DataError(
                f"the store has the event {event_text(foreign[0])}, but the model's are "
                f"{' and '.join(map(event_text, rule))}; mark the rows as the training data was"
            )
        return np.array([rule.index(value) for value in values], np.float64)

    def _slabs(
        self,
        store: "Store",
        step: int,
        threads: int,
        stored: list[str],
        beside: "SideTraits | None",
    ) -> Generator[ScoredRows, None, None]:
        meanings = self._event_meanings(store) if EVENT.vector in stored else None
        scorer = Scorer(self._fitted_to(store))
        ids, slots = self._stored_ids(store, scorer.features)
        numbers = self._class_numbers(store) if self._need_labels else None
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
                    labels = np.broadcast_to(np.nan, len(some))
                    if self._need_labels:
                        labels = segment.read("labels", first + start, np.empty(len(some)))
                        labels = labels if numbers is None else numbers[labels.astype(np.intp)]
                    traits = {
                        name: segment.read(name, first + start, np.empty(len(some)))
                        for name in stored
                    }
                    if meanings is not None:
                        traits[EVENT.vector] = meanings[traits[EVENT.vector].astype(np.intp)]
                    traits |= beside.take(len(some)) if beside else {}
                    yield _scored(some, labels, traits, {})
                    done += len(some)
                    self._progress("score", done, total)
        if beside:
            beside.finish(total)

    def _fitted_to(self, store: "Store") -> Model:
        if self._model.encoding is None:
            return self._model
        from blitz_ooc.model.tables import fitted_to

        return fitted_to(self._model, store.manifest.encoding)

    def _class_numbers(self, store: "Store") -> Array | None:
        """Return the model's number for each text label of the store, or NaN if it has none."""
        model, texts = self._model, store.manifest.text_labels
        if texts is None and not model.has_text_labels:
            return None
        places = {label: place for place, label in enumerate(model.classes or ())}
        counts, skips = store.manifest.class_counts, self._options.skip_bad_rows
        used = [text for code, text in enumerate(texts or ()) if counts is None or code in counts]
        foreign = [text for text in used if text not in places]
        if not texts or not model.has_text_labels or (foreign and not skips):
            theirs = f"the label {foreign[0]!r:.80}" if foreign else "numbers for labels"
            raise DataError(f"the store has {theirs}, {but_the_classes(model)}")
        return np.array([places.get(text, np.nan) for text in texts])

    def _stored_ids(self, store: "Store", features: Array) -> tuple[Array, Array]:
        """Return the store's ids of the features, ascending, and each one's place in `features`."""
        ids, columns = features.copy(), store.all_feature_names()
        if self._known is not None and columns is not None:
            self._model.require_distinct_names()
            names = {column.id: column.name for column in self._known.columns}
            is_plain = np.isin(ids, np.array(list(names), np.uint64))
            ids[is_plain] = positions_by_name(
                map(names.__getitem__, ids[is_plain].tolist()), columns
            )
        order = ids.argsort()
        return ids[order], order


def _scored(scores: Array, labels: Array, traits: Traits, kept: dict[str, Array]) -> ScoredRows:
    weights, events = traits.get(WEIGHT.vector), traits.get(EVENT.vector)
    return ScoredRows(add_offsets(scores, traits), labels, weights, kept, events)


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
