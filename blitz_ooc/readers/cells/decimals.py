"""A text table's decimal mark: as given, or as its numbers show it. `1.596` alone shows nothing."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from blitz_ooc.errors import DataError
from blitz_ooc.readers.tokens import (
    COMMA_NUMBER,
    NUMBER,
    SPACERS,
    LineError,
    is_missing,
    is_numeral,
    shown,
    to_number,
)

NO_MARK = 256  # No byte, so the kernel leaves every number with a mark to Python.

_POINT, _COMMA = b".,"
_MARKS = {"point": _POINT, "comma": _COMMA}
_MAY_BE_THOUSANDS = re.compile(rb"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_THOUSANDS = {
    mark: re.compile(
        rb"([+-]?[1-9]\d{0,2}(%b|%b)\d{3}(?:\2\d{3})*)(%b\d*)?" % (other, SPACERS, own)
    )
    for mark, own, other in [(_POINT, rb"\.", b","), (_COMMA, b",", rb"\.")]
}


class DecimalMark:
    """Reads the numbers of one table.

    If its first rows have only whole numbers, the mark is a point. Then a number that may have
    thousands is held against the whole file, so the verdict does not depend on the threads.
    """

    def __init__(self, given: str | None, separator: str, name: str) -> None:
        self._is_given, self._separator, self._name = given is not None, separator, name
        self._mark = _MARKS[given or "point"]
        self.is_certain = self._is_given or separator == ","
        self._doubts: list[tuple[int, str]] = []  # Only those earlier than the last are added.

    @property
    def for_kernel(self) -> int:
        """The mark of the numbers that need no second look."""
        return self._mark if self.is_certain and self._mark != ord(self._separator) else NO_MARK

    def infer(self, rows: Sequence[tuple[int, list[bytes]]], names: Mapping[int, str]) -> None:
        """Look at the first rows, each with its line.

        `names` says what to call a cell of each column that is read and may hold numbers.
        """
        filled = [(line, at, cell) for line, row in rows for at, cell in enumerate(row) if cell]
        leads: Counter[int] = Counter()
        for _, at, cell in filled:
            leads[at] += 1 if is_numeral(cell) else -int(not is_missing(cell))
        filled = [each for each in filled if leads[each[1]] > 0]  # Text may have `1,5` in it.
        read = [each for each in filled if each[1] in names]
        if mark := next(filter(None, (_mark_shown(cell) for _, _, cell in read)), None):
            self._mark, self.is_certain = mark, True
            return
        # A column that is not read may have settled it when the model was trained.
        if {_mark_shown(cell) for _, _, cell in filled} - {None} == {_POINT}:
            self.is_certain = True
            return
        whole = {at for _, at, cell in read if cell.lstrip(b"+-").isdigit()}
        for line, at, cell in read:
            if _is_doubtful(cell):
                # Semicolons are what spreadsheets write where a point marks thousands.
                if self._separator == ";" or at in whole:
                    raise self._doubt(line, f"{names[at]}, {shown(cell)}")
                self.is_certain = True

    def to_number(self, cell: bytes, what: str, line: int) -> float:
        """Return the number in a cell, or raise a `LineError` that calls the cell `what`."""
        written, grouped = cell, _THOUSANDS[self._mark].fullmatch(cell)
        if grouped and self._is_given:
            cell = grouped[1].replace(grouped[2], b"") + (grouped[3] or b"")
        if self._mark == _COMMA and COMMA_NUMBER.fullmatch(cell):
            cell = cell.replace(b",", b".")
        elif self._mark == _COMMA and _POINT in cell and NUMBER.fullmatch(cell.replace(b",", b"")):
            remedy = (
                "" if self._is_given else ", and give --decimal-mark comma if points are thousands"
            )
            raise LineError(
                f"{what}, {shown(written)}, has a point, but the table has decimal commas; "
                f"use one decimal mark{remedy}"
            )
        elif not self.is_certain:
            self._note(cell, what, line)
        try:
            return to_number(cell, what)
        except LineError as error:
            is_marked = COMMA_NUMBER.fullmatch(cell) or any(
                each.fullmatch(cell) for each in _THOUSANDS.values()
            )
            if self._is_given or not is_marked:
                raise
            raise LineError(f"{error}, or give --decimal-mark point or comma") from None

    def check_settled(self) -> None:
        """Raise the first doubt, if no number of the whole table has settled it."""
        if self._doubts and not self.is_certain:
            raise self._doubt(*min(self._doubts))

    def _note(self, cell: bytes, what: str, line: int) -> None:
        if _mark_shown(cell) == _POINT:
            self.is_certain = True
        elif _is_doubtful(cell) and (not self._doubts or line < self._doubts[-1][0]):
            self._doubts.append((line, f"{what}, {shown(cell)}"))

    def _doubt(self, line: int, cell: str) -> DataError:
        return DataError(
            f"{self._name}, line {line}: {cell}, may have a decimal point or a thousands "
            "separator, and no number near it shows which; give --decimal-mark point if it is "
            "a decimal, or --decimal-mark comma if it is thousands"
        )


def _is_doubtful(cell: bytes) -> bool:
    return _POINT in cell and _MAY_BE_THOUSANDS.fullmatch(cell) is not None


def _mark_shown(cell: bytes) -> int | None:
    """Return the decimal mark that a cell shows beyond doubt, if it does."""
    if _MAY_BE_THOUSANDS.fullmatch(cell):
        return None
    if COMMA_NUMBER.fullmatch(cell):
        return _COMMA
    return _POINT if _POINT in cell and NUMBER.fullmatch(cell) else None
