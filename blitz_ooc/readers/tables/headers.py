"""The top of a text table: its separator, its titles, and its header, if it has one."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from blitz_ooc.names import canonical
from blitz_ooc.readers.encoding.schema import Schema
from blitz_ooc.readers.tables.records import RAGGED, Dialect, Record, records_of
from blitz_ooc.readers.tokens import COMMA_NUMBER, NUMBER, is_missing

_SEPARATORS = ",\t;|"
_RARE_IN_CELLS = "\t;"
_TITLE_LINES = 20
_SAMPLE_RECORDS = 100
_LEAST_ROWS = 5  # Fewer say too little of what a column's numbers are like.


@dataclass(frozen=True)
class Top:
    """The first records of a table under one separator. Those before `first` are titles."""

    dialect: Dialect
    records: list[Record]
    first: int

    @property
    def width(self) -> int:
        return len(self.records[self.first].cells)


def find_top(head: bytes, separator: str | None, schema: Schema) -> Top:
    """Return the reading of the first lines in which record `first` is the header, or a row."""
    candidates = separator or "".join(dict.fromkeys((schema.separator or "") + _SEPARATORS))
    tops = []
    for each in candidates:
        dialect = Dialect(each, schema.quotes is not False)
        records = list(itertools.islice(records_of(head, dialect), _SAMPLE_RECORDS))
        tops.append(Top(dialect, records or [Record(1, len(head), b"", [], RAGGED)], 0))
    if schema.has_header:
        (is_found, _), top = max((_best_header(top, schema) for top in tops), key=lambda p: p[0])
        if is_found:
            return top
    return max((_below_titles(top, schema) for top in tops), key=lambda top: _merit(top, schema))


def _best_header(top: Top, schema: Schema) -> tuple[tuple[bool, int], Top]:
    """Return the widest record with a name that is looked for, and its rank."""
    best, position, widest = (False, 0), 0, 0
    for at, record in enumerate(top.records[:_TITLE_LINES]):
        filled = [cell for cell in record.cells if cell]
        # Rows are never passed over for a number that one of them has.
        cells = (cell for cell in filled if widest < len(filled) or number_in(cell) is None)
        names = (canonical(cell.decode(errors="replace")) for cell in cells)
        width = max((k + 1 for k, cell in enumerate(record.cells) if cell), default=0)
        rank = any(map(schema.is_wanted, names)), width
        has_row_name = best[0] and (at, width) == (position + 1, best[1] + 1)
        if rank > best and not has_row_name:
            best, position = rank, at
        widest = max(widest, len(filled))
        if len(filled) > 1 and all(number_in(cell) is not None for cell in filled):
            break
    return best, Top(top.dialect, top.records, position)


def _below_titles(top: Top, schema: Schema) -> Top:
    counts = Counter(len(record.cells) for record in top.records if record.cells)
    fitting = [width for width in counts if width > 1 and 0 <= (schema.width or 0) - width <= 1]
    usual = max(fitting or counts, key=lambda width: (counts[width], width), default=0)
    least = usual - (usual == schema.width and usual > 2)  # One cell fewer is a row with no label.
    firsts = Counter(record.cells[0] for record in top.records if record.cells)

    def is_title(cells: list[bytes]) -> bool:
        is_padded = len(cells) > 2 and not any(cells[1:]) and len(top.records) > 1
        is_padded = is_padded and firsts[cells[0]] == 1 and number_in(cells[0]) is None
        return is_padded or 0 < len(cells) < least

    first = next((at for at, each in enumerate(top.records) if not is_title(each.cells)), 0)
    if len(top.records[first].cells) != usual:  # It will be refused, or skipped, as any row is.
        records = [*top.records]
        records[first] = replace(records[first], cells=[b""] * usual)
        return Top(top.dialect, records, first)
    return Top(top.dialect, top.records, first)


def _merit(top: Top, schema: Schema) -> tuple[bool | int, ...]:
    """Rank a separator by how well it makes rows of one width."""
    rows = [record for record in top.records[top.first :] if record.cells]
    is_even = sum(len(record.cells) == top.width for record in rows) > 0.8 * len(rows)
    fits = schema.width is not None and 0 <= schema.width - top.width <= 1
    is_usual = top.dialect.separator == schema.separator
    is_rare = top.dialect.separator in _RARE_IN_CELLS
    return fits and is_usual, fits, top.width > 1, is_even, is_rare, top.width


def has_row_names(top: Top) -> bool:
    """Return whether each row has one cell more than the header, as from R's `write.table`."""
    rows = top.records[top.first + 1 :]
    if not rows or any(len(row.cells) != top.width + 1 for row in rows):
        return False
    keys = [row.cells[0] for row in rows]
    are_quoted = all(row.text.startswith(b'"') for row in rows)
    are_counted = len(rows) >= _LEAST_ROWS and keys == [b"%d" % (k + 1) for k in range(len(rows))]
    are_words = top.dialect.separator != "," and len(rows) > 1 and not _are_numbers(keys)
    are_names = len(set(keys)) == len(keys) and (are_quoted or are_counted or are_words)
    return are_names and any(row.cells[-1] for row in rows)


def is_header(first: list[bytes], rows: Sequence[list[bytes]], schema: Schema) -> bool:
    """Return whether the first row of a table that is said to have no header looks like one."""
    label = int(schema.label.name) - 1 if schema.label.name.isdigit() else None
    classes = {text.encode() for text in schema.classes} if len(first) == schema.width else set()
    for at, cell in enumerate(first):
        below = [row[at] for row in rows if at < len(row)]
        is_word = not is_missing(cell) and number_in(cell) is None and cell not in below
        is_no_class = at == label and below and classes.issuperset(below) and cell not in classes
        if is_word and (is_no_class or _are_numbers(below)):
            return True
    return False


def is_row(names: Sequence[str], rows: Sequence[list[bytes]], schema: Schema) -> bool:
    """Return whether the would-be `names` above `rows` are themselves a row."""

    def below(at: int) -> list[bytes]:
        return [row[at] for row in rows if at < len(row)]

    words, numbers = {}, {}
    for at, name in enumerate(names):
        if (number := number_in(name.encode())) is not None:
            numbers[at] = number
        elif not is_missing(name):
            if _are_numbers(below(at)) or not below(at):
                return False
            words[at] = name.encode()
    filled = {at: names[at] for at in sorted(words.keys() | numbers.keys())}
    features = [name for name in filled.values() if name != schema.label.name]
    are_known = [name in schema.fields for name in features]
    if any(are_known) and (words or all(are_known)):
        return False
    recurring = {filled[at] for at in words if words[at] in below(at)}
    is_repeated = [name.encode() for name in names] in rows  # Files were joined.
    if not is_repeated and (schema.label.name in recurring or (numbers and recurring)):
        return True
    if len(set(numbers.values())) < len(numbers):
        return True
    if not numbers or any(schema.is_wanted(filled[at]) for at in words):
        return False
    if not words and _count_off(list(filled.values()), features):
        return False
    unlike = sum(_is_unlike(number, at, rows) for at, number in numbers.items())
    return 2 * unlike <= len(numbers)


def _are_numbers(cells: Sequence[bytes]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(number_in(cell) is not None for cell in filled) > len(filled)


def _count_off(names: list[str], features: list[str]) -> bool:
    """Return whether the names number the columns, up or down. The label may have been moved."""
    if not all(name.isdigit() and len(name) < 10 for name in names):
        return False
    every, others = [int(name) for name in names], [int(name) for name in features]
    if max(every) - min(every) >= len(every):
        return False
    if len(others) < 2:
        return every == sorted(every) and every[0] <= 1
    return len({before < after for before, after in itertools.pairwise(others)}) == 1


def _is_unlike(number: float, position: int, rows: Sequence[list[bytes]]) -> bool:
    """Return whether a number is far outside its column, or the only whole one in it."""
    cells = (row[position] for row in rows if position < len(row))
    values = [value for value in map(number_in, cells) if value is not None]
    if len(values) < _LEAST_ROWS:
        return False
    least, most = min(values), max(values)
    is_far = least < most and not 2 * least - most <= number <= 2 * most - least
    return is_far or (number.is_integer() and not any(map(float.is_integer, values)))


def number_in(cell: bytes) -> float | None:
    """Return the number in a cell, with either decimal mark, if it holds one."""
    is_number = NUMBER.fullmatch(cell) or COMMA_NUMBER.fullmatch(cell)
    return float(cell.replace(b",", b".")) if is_number else None
