"""The words of free text, and their runs: letters and digits, in lower case."""

import re

import numpy as np
from numpy import uint64

from blitz_ooc.arrays import Array
from blitz_ooc.readers.buffers import padded
from blitz_ooc.readers.cells.texts import Texts, joined
from blitz_ooc.readers.encoding.hashing import text_id
from blitz_ooc.readers.text.simd import pointer
from blitz_ooc.runtime.jit import kernel

_BETWEEN_WORDS = re.compile(r"[\W_]+")  # All that is not `str.isalnum`.
_SPACE = ord(" ")
# Each byte in a word, or 0 between words. Python has dealt with all beyond ASCII beforehand.
_FOLDED = np.array(
    [
        *(bytes([byte]).lower()[0] * bytes([byte]).isalnum() for byte in range(128)),
        *range(128, 256),
    ],
    np.uint8,
)


class Words:
    """The words of some cells, each followed by one space, so that a run of them is one text."""

    def __init__(self, cells: Texts) -> None:
        cells = _without_other_marks(cells)
        self._text = padded(int(cells.lengths.sum()) + len(cells))
        self._firsts = np.zeros(len(cells) + 1, np.int64)  # Of each cell, among the words.
        self._starts = np.zeros(len(self._text) // 2 + 1, np.int32)
        _fold(cells.data, cells.spans, self._text, self._starts, self._firsts)
        self.counts = np.diff(self._firsts)

    def runs(self, longest: int, seed: uint64) -> tuple[Array, Array, Texts]:
        """Return the `indptr`, the ids and the texts of each cell's distinct runs of words."""
        most = longest * int(self._firsts[-1])
        indptr, ids = np.zeros(len(self._firsts), np.int64), np.empty(most, uint64)
        spans = np.empty((most, 2), np.int32)
        table = np.empty(4 * longest * int(self.counts.max(initial=0)) + 1, np.int32)
        _find_runs(
            (self._text, self._starts, self._firsts), longest, seed, table, indptr, ids, spans
        )
        return indptr, ids[: indptr[-1]], Texts(self._text, spans[: indptr[-1]])


def _without_other_marks(cells: Texts) -> Texts:
    """Return the cells with those that go beyond ASCII in lower case, and only words in them."""
    if not (is_wide := cells.beyond_ascii()).any():
        return cells
    texts = cells.take(np.flatnonzero(is_wide)).decoded()
    folded = Texts.of(["", *(_BETWEEN_WORDS.sub(" ", text.lower()) for text in texts)])
    plain = Texts(cells.data, cells.spans * ~is_wide[:, None])
    return joined([plain, folded.take(is_wide.cumsum() * is_wide)])


@kernel
def _fold(data: Array, spans: Array, out: Array, starts: Array, firsts: Array) -> None:
    text, size, n_words = pointer(data), 0, 0
    for k in range(len(spans)):
        for at in range(spans[k, 0], spans[k, 1] + 1):
            byte = _FOLDED[text[at]] if at < spans[k, 1] else 0
            if byte:
                out[size] = byte
                size += 1
            elif size > starts[n_words]:
                out[size] = _SPACE
                size, n_words = size + 1, n_words + 1
                starts[n_words] = size
        firsts[k + 1] = n_words


@kernel
def _find_runs(
    words: tuple[Array, ...],
    longest: int,
    seed: uint64,
    table: Array,
    indptr: Array,
    ids: Array,
    spans: Array,
) -> None:
    data, starts, firsts = words
    text, count = pointer(data), 0
    for k in range(len(firsts) - 1):
        size = 1
        while size < 2 * longest * (firsts[k + 1] - firsts[k]):
            size *= 2
        for slot in range(size):
            table[slot] = -1
        for first in range(firsts[k], firsts[k + 1]):
            for after in range(first + 1, min(first + longest, firsts[k + 1]) + 1):
                start, stop = np.int64(starts[first]), starts[after] - 1
                ids[count] = text_id(text, start, stop, seed)
                slot = int(np.int64(ids[count] & uint64(size - 1)))
                while table[slot] >= 0 and ids[table[slot]] != ids[count]:
                    slot = (slot + 1) & (size - 1)
                if table[slot] < 0:
                    table[slot], spans[count, 0], spans[count, 1] = count, start, stop
                    count += 1
        indptr[k + 1] = count
