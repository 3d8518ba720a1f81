"""From the parsed rows of a table to their features."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.encoding import Kind
from blitz_ooc.errors import DataError
from blitz_ooc.readers.batch import Batch
from blitz_ooc.readers.buffers import BatchLimits, RowTooLongError
from blitz_ooc.readers.cells.block import TEXT, Cells, Typed, Vectors, spell
from blitz_ooc.readers.cells.texts import Texts
from blitz_ooc.readers.encoding import bags
from blitz_ooc.readers.encoding.bags import Bag
from blitz_ooc.readers.encoding.hashing import text_ids
from blitz_ooc.readers.encoding.levels import Sightings, sampled_ids
from blitz_ooc.readers.encoding.parse import Parsed
from blitz_ooc.readers.encoding.plan import Plan
from blitz_ooc.readers.encoding.words import Words
from blitz_ooc.readers.precision import fits_float32
from blitz_ooc.readers.tokens import shown


def encode(parsed: Parsed, plan: Plan, sightings: Sightings, limits: BatchLimits) -> Batch:
    """Return the rows as features, and tell `sightings` of those that are hashed."""
    cells, layout = parsed.cells, plan.layout
    found = [bags.numbers(parsed.values, plan.ids, plan.fills, plan.missing_ids)]
    if len(plan.levelled):
        found.append(_levels(cells, plan.levelled, plan.level_names, plan))
        sightings.note(found[-1], plan.owners[plan.levelled], are_levels=True)
    many = _words(parsed, plan, limits) | {k: _bag_of(k, parsed, plan) for k in plan.vectors}
    for k, bag in many.items():
        found.append(bag)
        sightings.note(bag, plan.owners[[k]])
    for number, *pair in layout.crosses:
        found.append(bags.crossed(*(many.get(k) or _bag_of(k, parsed, plan) for k in pair)))
        _check_finite(found[-1], pair, parsed, plan)
        sightings.note(found[-1], np.array([-1 - number]))
    block = bags.together(found, parsed.labels)
    is_short = parsed.is_short and not layout.crosses
    kept = {layout.fields[k].name: spell(cells.column(k)).decoded() for k in layout.kept}
    return Batch(block, parsed.traits, is_short or fits_float32(block.values), parsed.bad, kept)


def _levels(cells: Cells, columns: Array, names: Texts, plan: Plan) -> Bag:
    seeds = plan.seeds[columns]
    if (cells.holds[columns] != TEXT).any():
        cells = Cells.of(cells.lines, [_spelled(cells, k, plan) for k in columns.tolist()])
        columns = np.arange(len(columns))
    return bags.levels(cells.texts(columns), names, seeds)


def _spelled(cells: Cells, k: int, plan: Plan) -> Texts:
    """A typed cell has no spelling of its own, so it takes that of a level in the sample."""
    column, known = cells.column(k), sampled_ids(plan.layout.fields[k].sample)
    if not (isinstance(column, Typed) and len(known)):
        return spell(column)
    return column.spelled(lambda texts: np.isin(text_ids(texts, plan.seeds[[k]]), known))


def _words(parsed: Parsed, plan: Plan, limits: BatchLimits) -> dict[int, Bag]:
    layout = plan.layout
    found = {k: Words(spell(parsed.cells.column(k))) for k in plan.worded.tolist()}
    counts = np.sum([each.counts for each in found.values()], axis=0) * layout.word_entries
    if counts.sum() > max(limits.entries, limits.lone_entries // limits.in_flight):
        place = layout.origin.place(parsed.cells.lines.item(counts.argmax()))
        raise RowTooLongError(place, int(counts.sum()) * (limits.threads + 2))
    return {
        k: bags.words(each, plan.ngrams, layout.fields[k].name, plan.seeds[k])
        for k, each in found.items()
    }


def _bag_of(k: int, parsed: Parsed, plan: Plan) -> Bag:
    """Return the features of one column that is not text, without `NAME:missing`."""
    field, cells = plan.layout.fields[k], parsed.cells.column(k)
    if field.kind.has_levels:
        return _levels(parsed.cells, np.array([k]), Texts.of([field.name]), plan)
    if field.kind == Kind.VECTOR:
        if not isinstance(cells, Vectors):  # Then all are missing.
            cells = Vectors.of(
                np.zeros(len(parsed.labels), int),
                None,
                np.empty(0),
                np.ones(len(parsed.labels), bool),
            )
        return bags.entries(cells, field.name, plan.seeds[k])
    place = int((plan.numeric == k).argmax())
    values = parsed.values[:, place]
    filled = np.where(np.isnan(values), plan.fills[place], values)
    return bags.factor(filled, field.name, plan.seeds[k])


def _check_finite(bag: Bag, pair: list[int], parsed: Parsed, plan: Plan) -> None:
    if bag.values is not None and (is_infinite := np.isinf(bag.values)).any():
        row = int(bag.indptr.searchsorted(is_infinite.argmax(), "right")) - 1
        first, second = (shown(plan.layout.fields[k].name) for k in pair)
        raise DataError(
            f"{plan.layout.origin.place(parsed.cells.lines.item(row))}: the product of columns "
            f"{first} and {second} overflows; scale one of them down"
        )
