"""LIBSVM text: `label id:value id:value ...`, a row a line."""

import math
import re
from array import array
from collections.abc import Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array, RowBlock
from blitz_ooc.options import ReadOptions
from blitz_ooc.readers.batch import BadRows, Batch, BatchJob
from blitz_ooc.readers.buffers import BatchLimits, BufferRing, Buffers, Needs
from blitz_ooc.readers.precision import fits_float32
from blitz_ooc.readers.text.lines import LINE_END, Lines, count_marks, line_blocks
from blitz_ooc.readers.text.scanner import scan_libsvm
from blitz_ooc.readers.text.streams import Source
from blitz_ooc.readers.tokens import (
    LONGEST_TOKEN,
    NUMBER,
    LineError,
    check_text,
    shown,
    to_id,
    to_number,
    trimmed,
)

_TOKEN = re.compile(rb"[^ \t]+")
_QID = re.compile(rb"qid:[^:]*")
_FORM = "LIBSVM rows look like 'label id:value id:value'"
_BLOCK_BYTES = 2**22

_Row: TypeAlias = tuple[float, Array, Array]  # The label, the ids and the values, zeros included.


class LibsvmReader:
    """Reads one file of LIBSVM text."""

    marker = ord(":")

    def __init__(self, source: Source, need_labels: bool, options: ReadOptions) -> None:
        self._source, self._need_labels = source, need_labels
        self._skip_bad_rows, self._sum_duplicates = options.skip_bad_rows, options.sum_duplicates
        self.needs = Needs(source.buffer_bytes)

    def jobs(self, limits: BatchLimits, buffers: BufferRing) -> Iterator[BatchJob | None]:
        for lines in line_blocks(self._source, self, buffers, (_BLOCK_BYTES, limits.rows)):
            yield partial(self._parse, lines) if lines else None

    def whole(self, text: Array, is_full: bool) -> int:
        return len(text)

    def _parse(self, lines: Lines) -> Batch:
        """Run the kernel, and read in Python each line that it stops at."""
        text, line, into, bad = lines.text, lines.first, lines.buffers, BadRows(self._skip_bad_rows)
        settings = into.arrays, self._need_labels, self._sum_duplicates
        at, rows, all_short = scan_libsvm(text, 0, 0, *settings)
        counted = 0
        while at < len(text):
            line += count_marks(text[counted : at + 1], self.marker)[1]
            counted = at
            end = LINE_END.search(text.data, at)
            assert end is not None
            try:
                if row := self._read_line(trimmed(text[at : end.start()].tobytes())):
                    _append(row, rows, into)
                    rows += 1
            except LineError as error:
                bad.add(rows + len(bad.positions), f"{self._source.name}, line {line}: {error}")
            at, rows, _ = scan_libsvm(text, end.end(), rows, *settings)
            all_short = False
        entries = into.indptr[rows]
        block = RowBlock(
            into.labels[:rows], into.indptr[: rows + 1], into.ids[:entries], into.values[:entries]
        )
        return Batch(block, {}, all_short or fits_float32(block.values), bad)

    def _read_line(self, line: bytes) -> _Row | None:
        label, ids, values = math.nan, array("Q"), array("d")
        count = 0
        for count, match in enumerate(_TOKEN.finditer(line.partition(b"#")[0]), 1):
            token = match[0]
            feature, colon, value = token.partition(b":")
            if _QID.fullmatch(token):
                continue
            if colon:
                ids.append(to_id(feature))
                values.append(to_number(value, f"the value of feature {ids[-1]}"))
            elif count == 1:
                label = _to_label(token, line)
            elif count == 2 and not ids and b":" in line and NUMBER.fullmatch(token):
                raise LineError(f"the row has several labels, or a value without an id; {_FORM}")
            else:
                check_text(token)
                raise LineError(
                    f"{shown(token)} is not an id:value pair, so this is a header line or "
                    f"another format; {_FORM}"
                )
        if count == 0:
            return None
        if self._need_labels and math.isnan(label):
            raise LineError(f"the row has no label; {_FORM}")
        return label, *self._without_repeats(np.asarray(ids), np.asarray(values))

    def check_start(self, start: bytes) -> None:
        whole_tokens, _, last = start.replace(b"\t", b" ").rpartition(b" ")
        self._read_line(start if len(last) > 2 * LONGEST_TOKEN + 1 else whole_tokens)

    def _without_repeats(self, ids: Array, values: Array) -> tuple[Array, Array]:
        ordered = np.sort(ids)
        if not (is_repeat := ordered[1:] == ordered[:-1]).any():
            return ids, values
        if not self._sum_duplicates:
            raise LineError(
                f"feature id {ordered[is_repeat.argmax()]} comes twice in the row; merge the "
                "duplicate entries, or give --sum-duplicates to add them up"
            )
        ordered = ordered[np.append(True, ~is_repeat)]
        sums = np.bincount(ordered.searchsorted(ids), values)  # In the kernel's order.
        if not (is_finite := np.isfinite(sums)).all():
            raise LineError(
                f"the values of feature {ordered[is_finite.argmin()]} do not add up to a finite "
                "number; correct them or remove them"
            )
        return ordered, sums


def _append(row: _Row, position: int, into: Buffers) -> None:
    label, ids, values = row
    is_entry = values != 0
    first = into.indptr[position]
    stop = into.indptr[position + 1] = first + np.count_nonzero(is_entry)
    into.labels[position] = label + 0.0
    into.ids[first:stop], into.values[first:stop] = ids[is_entry], values[is_entry]


def _to_label(token: bytes, line: bytes) -> float:
    check_text(token)
    if NUMBER.fullmatch(token):
        return to_number(token, "the label")
    if b":" not in line and re.search(rb"[,;|]|\S\s+\S", line):
        raise LineError(
            f"{shown(line)} is a header line or another format, such as CSV; {_FORM}, "
            "and a table needs --label-column NAME"
        )
    if b"," in token and all(NUMBER.fullmatch(part) for part in token.split(b",")):
        raise LineError(
            f"{shown(token)} is several labels, or a label with a decimal comma; "
            "give each row one label, written like 1 or 0.5"
        )
    return to_number(token, "the label")
