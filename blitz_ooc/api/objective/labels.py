"""A source's labels, before a fit: checking them, and standing in for rows that are not held."""

from collections.abc import Iterable

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnSource
from blitz_ooc.errors import DataError
from blitz_ooc.losses.base.loss import LARGEST_LABEL
from blitz_ooc.options import LOSSES
from blitz_ooc.rows.base import RowVectors

MOST_CLASSES = 10_000
_BLOCK_ROWS = 2**16


def stand_ins(source: ColumnSource) -> RowVectors:
    """Return a row for each distinct label, with the least and the greatest if they are many.

    If there are offsets, each is that far from its label as is typical of the first rows.
    """
    first = next(iter(_blocks(source)))
    if hasattr(source, "distinct_labels"):  # A store, or something that wraps one.
        labels = np.asarray(source.distinct_labels(MOST_CLASSES + 1))
    else:
        labels = np.unique(with_weight(first).labels)
    if first.offsets is None:
        return RowVectors(labels)
    return RowVectors(labels, offsets=labels - np.median(first.labels - first.offsets))


def with_weight(vectors: RowVectors) -> RowVectors:
    """Return the rows that take part in a fit."""
    return vectors if vectors.weights is None else vectors.take(vectors.weights > 0)


def check_rows(source: ColumnSource, vectors: RowVectors, loss: str) -> None:
    """Refuse rows that the loss cannot take. `vectors` are the source's, or their stand-ins."""
    kind, counted = LOSSES[loss], with_weight(vectors)
    if kind.invalid_label(vectors.labels[_checked(vectors)]) is not None:
        first = 1
        for block in _blocks(source):
            rows = np.flatnonzero(_checked(block))
            if (invalid := kind.invalid_label(block.labels[rows])) is not None:
                row, fault = rows[invalid[0]], invalid[1]
                raise DataError(
                    f"the label of row {first + row} {fault}: {loss} loss cannot take "
                    f"{block.labels[row]:g}"
                )
            first += len(block.labels)
    if (events := kind.has_event(counted)) is not None and not events.any():
        what = "a label above 0" if counted.events is None else "an event"
        raise DataError(
            f"none of rows 1 to {source.shape.n_rows} has {what}, so {loss} loss has nothing to "
            "fit; add rows that have"
        )


def _blocks(source: ColumnSource) -> Iterable[RowVectors]:
    """Yield all rows. Whoever gives a source that is no store holds them anyway."""
    blocks = getattr(source, "row_blocks", None)
    return blocks(_BLOCK_ROWS) if blocks else [RowVectors.of(source)]


def _checked(vectors: RowVectors) -> Array:
    """Mark all but the rows without weight, unless their loss would overflow."""
    has_weight = vectors.weights is None or vectors.weights > 0
    return np.asarray(has_weight | (np.abs(vectors.labels) > LARGEST_LABEL))
