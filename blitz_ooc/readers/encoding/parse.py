"""From cells to values and labels. This is where a table's bad rows are found."""

import codecs
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.encoding import Kind
from blitz_ooc.names import canonical
from blitz_ooc.readers.batch import REPORTED_ROWS, BadRows
from blitz_ooc.readers.cells.block import MISSING, NUMERAL, TEXT, TIME, VECTOR, Cells, spell
from blitz_ooc.readers.cells.values import read_values
from blitz_ooc.readers.encoding.hashing import text_ids
from blitz_ooc.readers.encoding.layout import NO_ID, Field
from blitz_ooc.readers.encoding.plan import Plan
from blitz_ooc.readers.encoding.schema import Schema
from blitz_ooc.readers.tokens import LineError, is_missing, listed, shown
from blitz_ooc.traits import EVENT, EventCodes, Traits

_OR_SKIP = ", or give --skip-bad-rows"

_Fault: TypeAlias = tuple[int, Callable[[], str]]  # A row, and what is wrong with it.
_Faults: TypeAlias = dict[int, Callable[[], str]]


@dataclass(frozen=True)
class Parsed:
    """The good rows of a block. `values` has a column for each of the plan's `valued`."""

    cells: Cells
    values: Array
    is_short: bool  # No value troubles float32.
    has_missing: Array  # For each column of `values`.
    labels: Array  # For text, places in `label_texts`.
    label_texts: list[str]
    traits: Traits
    bad: BadRows


def parse(cells: Cells, plan: Plan, schema: Schema, skip_bad_rows: bool) -> Parsed:
    layout = plan.layout
    values, holds, is_short = read_values(cells, plan.valued, layout.origin.mark.for_kernel)
    is_odd = holds != plan.holds
    faults: _Faults = dict(_undecodable(cells, plan))
    if is_odd.any():
        is_odd &= (holds != MISSING) | (np.isnan(plan.fills) & ~plan.is_awaited)
        is_short &= not is_odd.any()
        faults = dict(_odd_cells(cells, plan, schema, values, holds, is_odd)) | faults
    labels, texts = np.full(len(values), np.nan), list[str]()
    if layout.label in plan.places:
        labels = values[:, plan.places[layout.label]] + 0.0  # −0 and 0 are one label.
    elif layout.label is not None:
        labels, texts = _distinct_texts(cells, layout.label, plan)
        faults = dict(_wrong_labels(labels, texts, schema)) | faults
    found = {}
    for trait, k in layout.traits.items():
        if trait is not EVENT:
            found[trait] = numbers = values[:, plan.places[k]]
            why = f"the {trait.noun}, {{:g}}, {trait.fault}; correct it{_OR_SKIP}"
            for row in np.flatnonzero(numbers < trait.least).tolist():
                faults.setdefault(row, partial(why.format, numbers[row]))
    if EVENT in layout.traits:  # Last, so that no bad row brings one of the two values.
        found[EVENT] = _events(cells, plan, values, schema.events, faults)
    bad = _bad_rows(cells, faults, plan, skip_bad_rows)
    if faults:
        good = np.delete(np.arange(len(values)), list(faults))
        cells, values, labels = cells.take(good), values[good], labels[good]
        found = {trait: numbers[good] for trait, numbers in found.items()}
    traits = {trait.vector: trait.stored(numbers) for trait, numbers in found.items()}
    is_whole = holds.min(initial=TEXT) != MISSING
    has_missing = np.asarray(np.isnan(values[: 0 if is_whole else None]).any(axis=0))
    return Parsed(cells, values, is_short and is_whole, has_missing, labels, texts, traits, bad)


def _events(cells: Cells, plan: Plan, values: Array, events: EventCodes, faults: _Faults) -> Array:
    """Return the code of each row's event, and add to `faults` the rows that have none."""

    def why(row: int) -> str:
        return f"{events.why_not(found.item(row))}; correct it{_OR_SKIP}"

    if (k := plan.layout.traits[EVENT]) in plan.places:
        found = values[:, plan.places[k]]
    else:
        numbers, texts = _distinct_texts(cells, k, plan)
        found = np.array(list(map(canonical, texts)), object)[places := numbers.astype(np.intp)]
        missing = f"{plan.layout.fields[k].cell} is missing; fill it in{_OR_SKIP}"
        for row in np.flatnonzero(np.array(list(map(is_missing, texts)), bool)[places]).tolist():
            faults.setdefault(row, missing.__str__)
    codes, good = np.zeros(len(found)), np.delete(np.arange(len(found)), list(faults))
    codes[good] = events.coded(found[good])
    faults.update((row, partial(why, row)) for row in np.flatnonzero(np.isnan(codes)).tolist())
    return codes


def _bad_rows(cells: Cells, faults: _Faults, plan: Plan, skip: bool) -> BadRows:
    """Put the faults in order with those of the rows that were not even cut into cells."""
    bad, broken = BadRows(skip), cells.broken_lines.tolist()
    causes = {line: cause.__str__ for line, cause in zip(broken, cells.causes, strict=False)}
    whys = causes | {cells.lines.item(row): why for row, why in faults.items()}
    lines = np.array(sorted({*broken, *whys}), np.int64)
    positions = cells.lines.searchsorted(lines) + cells.broken_lines.searchsorted(lines)
    for count, (line, position) in enumerate(zip(lines.tolist(), positions.tolist(), strict=True)):
        why = whys[line]() if count < REPORTED_ROWS else ""
        why = why.replace(_OR_SKIP, "") if skip else why
        bad.add(position, why and f"{plan.layout.origin.place(line)}: {why}")
    return bad


def _odd_cells(
    cells: Cells, plan: Plan, schema: Schema, values: Array, holds: Array, is_odd: Array
) -> Iterator[_Fault]:
    """Read the numbers that the kernel left to Python, and yield each row's first fault."""
    fields, mark, last = plan.layout.fields, plan.layout.origin.mark, None
    for row, k in np.argwhere(is_odd).tolist():
        if row == last:
            continue
        field, cell = fields[plan.valued[k]], cells.cell(row, plan.valued[k])
        why = partial(_why_unfit, field, cell, holds[row, k], schema)
        if holds[row, k] in (NUMERAL, TEXT) and field.kind in (Kind.NUMBER, Kind.UNDECIDED):
            try:
                values[row, k] = mark.to_number(cell, field.cell, cells.lines.item(row))
                continue
            except LineError as error:
                why = partial("{}{}".format, str(error), _other_remedies(field, schema))
        yield (last := row), why


def _why_unfit(field: Field, cell: bytes, holds: int, schema: Schema) -> str:
    start = f"{field.cell}, {shown(cell)}," if cell else field.cell
    if holds != MISSING:
        what = {Kind.TIME: "an ISO 8601 time, like 2024-01-31", Kind.VECTOR: "a finite vector"}
        found = {TIME: " but a time", VECTOR: " but a vector"}.get(holds, "")
        remedies = _other_remedies(field, schema)
        return f"{start} is not {what.get(field.kind, 'a number')}{found}; correct it{remedies}"
    state = f"{start} is not a finite number" if cell else f"{start} is empty"
    if field.id == NO_ID:
        return f"{state}; fill it in{_OR_SKIP}"
    if schema.missing == "error":
        return f"{state}; fill it in, or give --missing mean or --missing zero"
    return f"{state}, and no mean was kept for the column; fill it in, or give --missing zero"


def _other_remedies(field: Field, schema: Schema) -> str:
    may_be_text = field.id != NO_ID or field in (schema.label, schema.traits[EVENT])
    if not (schema.is_open and field.name and may_be_text):
        return _OR_SKIP
    if not (field.is_new or (field.id == NO_ID and not schema.is_known)):
        return f"{_OR_SKIP}; the store has the column as a {field.kind}"
    flags = "--categorical or --ignore" if field.id != NO_ID else "--categorical"
    return f"{_OR_SKIP}; if the column is no {field.kind}, name it in {flags}"


def _distinct_texts(cells: Cells, k: int, plan: Plan) -> tuple[Array, list[str]]:
    """Return each cell's place among the distinct texts of a column, and those."""
    texts = spell(cells.column(k))
    ids = text_ids(texts, plan.seeds[:1])
    _, firsts, places = np.unique(ids, return_index=True, return_inverse=True)
    return places.astype(np.float64), texts.take(firsts).decoded()


def _wrong_labels(places: Array, texts: list[str], schema: Schema) -> Iterator[_Fault]:
    def why(text: str) -> str:
        if is_missing(text):
            return f"the label{f', {shown(text)},' * bool(text)} is missing; fill it in{_OR_SKIP}"
        return (
            f"the label is {shown(text)}, but the model's classes are {listed(schema.classes)}; "
            f"label the rows as the training data was{_OR_SKIP}"
        )

    known = set(texts if schema.is_open else schema.classes)
    is_wrong = np.array([is_missing(text) or text not in known for text in texts], bool)
    for row in np.flatnonzero(is_wrong[places.astype(np.intp)]).tolist():
        yield row, partial(why, texts[int(places[row])])


def _undecodable(cells: Cells, plan: Plan) -> Iterator[_Fault]:
    """Yield the rows in which text that is read is not UTF-8."""
    layout = plan.layout
    columns = [*plan.levelled, *plan.worded, *layout.kept, *plan.text_roles]
    if not columns or cells.text.max(initial=0) < 128 or _is_utf8(cells.text):
        return
    why = "{}, {}, is not UTF-8; save the table as UTF-8, or "
    why += (
        "name its --encoding, such as cp1252" if layout.origin.unit == "line" else "give --ignore"
    )
    for k in columns:
        texts = spell(cells.column(k))
        rows = np.flatnonzero(texts.beyond_ascii())
        for row, text in zip(rows.tolist(), texts.take(rows).tolist(), strict=True):
            if not _is_utf8(text):
                yield row, partial(why.format, layout.fields[k].cell, shown(text))


def _is_utf8(text: bytes | Array) -> bool:
    try:
        codecs.utf_8_decode(text if isinstance(text, bytes) else text.data, "strict", True)
    except UnicodeDecodeError:
        return False
    return True
