"""The exact area under the ROC curve, by an external merge sort of the scores."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.memory import MB

LEAST_BYTES = 16 * MB  # A run being sorted, or the heads of all runs being merged.

# A record is a row's score, and its weight, negated if the row is a negative.
_RECORD_BYTES = 16
_RUN_RECORDS = 2**17  # Sorted within a core's cache, so a row costs the same however many follow.
_FAN_IN = 128  # Each run of a merge is then read 16 kB at a time.


class RocArea:
    """The area of each output against the rest, with ties as halves, in O(n log n).

    Records beyond `memory`, which is at least `LEAST_BYTES`, go to a nameless file in `folder`.
    """

    def __init__(self, n_outputs: int, memory: int, folder: Path) -> None:
        self._spool = _Spool(max(memory - LEAST_BYTES, 0) + _RUN_RECORDS * _RECORD_BYTES, folder)
        self._waiting = np.empty((n_outputs, max(_RUN_RECORDS // n_outputs, 1), 2))
        self._n_waiting = 0
        self._positives, self._negatives = np.zeros((2, n_outputs))

    def add(self, scores: Array, owners: Array, weights: Array) -> None:
        """Add rows. Each is a positive of the output that owns it, if that is not -1."""
        outputs, room = np.arange(len(self._waiting))[:, None], self._waiting.shape[1]
        start = 0
        while start < len(scores):
            rows = slice(start, start + room - self._n_waiting)
            places = self._waiting[:, self._n_waiting : self._n_waiting + len(scores[rows])]
            places[..., 0] = scores[rows].T
            places[..., 1] = np.where(owners[rows] == outputs, weights[rows], -weights[rows])
            start, self._n_waiting = rows.stop, self._n_waiting + places.shape[1]
            if self._n_waiting == room:
                self._end_runs()

    def auc(self) -> float | None:
        """Return the mean area over the outputs that have both positives and negatives."""
        self._end_runs()
        areas, end = [], self._spool.length
        for output in np.flatnonzero((self._positives > 0) & (self._negatives > 0)).tolist():
            runs = self._few(self._runs_of(output, end // len(self._waiting)))
            totals = self._positives[output], self._negatives[output]
            areas.append(_area(_merged(self._spool, runs), *totals))
            self._spool.length = end
        return float(np.mean(areas)) if areas else None

    def close(self) -> None:
        self._spool.close()

    def _runs_of(self, output: int, n_rows: int) -> Iterator[range]:
        n_outputs, room, _ = self._waiting.shape
        for first in range(0, n_rows, room):
            count = min(room, n_rows - first)
            start = first * n_outputs + output * count
            yield range(start, start + count)

    def _few(self, runs: Iterator[range]) -> list[range]:
        """Merge runs into longer ones, until a single merge can take them all."""
        group = list(islice(runs, _FAN_IN + 1))
        if len(group) <= _FAN_IN:
            return group
        runs, longer = chain(group, runs), []
        while group := list(islice(runs, _FAN_IN)):
            longer.append(self._spool.append(_merged(self._spool, group)))
        return self._few(iter(longer))

    def _end_runs(self) -> None:
        """Sort the waiting rows into a run for each output."""
        count, self._n_waiting = self._n_waiting, 0
        if count:
            records = self._waiting[:, :count]
            self._positives += np.maximum(records[..., 1], 0).sum(axis=1)
            self._negatives -= np.minimum(records[..., 1], 0).sum(axis=1)
            order = records[..., 0].argsort(axis=1)
            order += self._waiting.shape[1] * np.arange(len(order))[:, None]
            self._spool.append([self._waiting.reshape(-1, 2).take(order.ravel(), axis=0)])


class _Spool:
    """Records, in memory while they fit and then in a file. Appending starts at `length`."""

    def __init__(self, memory: int, folder: Path) -> None:
        self._file = tempfile.SpooledTemporaryFile(memory, dir=str(folder))  # noqa: SIM115
        self.length = 0

    def append(self, blocks: Iterable[Array]) -> range:
        """Return the places of the new records."""
        start = self.length
        for records in blocks:
            self._file.seek(self.length * _RECORD_BYTES)
            self._file.write(records.data)
            self.length += len(records)
        return range(start, self.length)

    def read(self, places: range) -> Array:
        self._file.seek(places.start * _RECORD_BYTES)
        return np.frombuffer(self._file.read(len(places) * _RECORD_BYTES)).reshape(-1, 2)

    def close(self) -> None:
        self._file.close()


def _merged(spool: _Spool, runs: Sequence[range]) -> Iterator[Array]:
    """Yield the records of sorted runs by ascending score, a block at a time."""
    step, unread = _RUN_RECORDS // len(runs), list(runs)
    heads = [np.empty((0, 2))] * len(runs)
    # Of each head: its least score, and one that the run's unread records are not below.
    firsts, limits = np.full((2, len(runs)), np.inf)

    def advance(run: int, count: int) -> None:
        head = heads[run][count:]
        if unread[run] and len(head) <= step // 2:
            more, unread[run] = unread[run][: step - len(head)], unread[run][step - len(head) :]
            head = np.concatenate([head, spool.read(more)])
        heads[run], firsts[run] = head, head[0, 0] if len(head) else np.nan
        limits[run] = head[-1, 0] if unread[run] else np.inf

    for run in range(len(runs)):
        advance(run, 0)
    while len(ready := np.flatnonzero(firsts <= (limit := limits.min()))):
        parts = []
        for run in ready.tolist():
            count = int(heads[run][:, 0].searchsorted(limit, "right"))
            parts.append(heads[run][:count])
            advance(run, count)
        records = np.concatenate(parts)
        del parts
        records = records.take(records[:, 0].argsort(), axis=0)
        yield records


def _area(blocks: Iterable[Array], positives: float, negatives: float) -> float:
    """Return the share of pairs that are in order, given all records by ascending score.

    Within a tie, a positive counts the negatives below the tie, and half of those in it.
    """
    # Powers of two keep sums of whole weights exact, and products of any within range.
    (positives, up), (negatives, down) = np.frexp(positives), np.frexp(negatives)
    ordered = below = 0.0
    # The tie that the last block ended in.
    score, tied_positives, tied_negatives = np.nan, 0.0, 0.0
    for records in blocks:
        scores, weights = records.T
        starts = np.flatnonzero(np.append(True, scores[1:] != scores[:-1]))
        ups = np.ldexp(np.add.reduceat(np.maximum(weights, 0), starts), -up)
        downs = np.ldexp(np.add.reduceat(np.maximum(-weights, 0), starts), -down)
        if scores[0] == score:
            ups[0] += tied_positives
            downs[0] += tied_negatives
        else:
            ordered += tied_positives * (below + tied_negatives / 2)
            below += tied_negatives
        score, tied_positives, tied_negatives = scores[-1], ups[-1], downs[-1]
        ups, downs = ups[:-1], downs[:-1]
        ordered += (ups * (below + downs.cumsum() - downs / 2)).sum()
        below += downs.sum()
    ordered += tied_positives * (below + tied_negatives / 2)
    return min(float(ordered / (positives * negatives)), 1.0)
