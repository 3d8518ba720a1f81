"""The flags that name columns, resolved against the names of one table after another."""

from collections.abc import Iterator, Sequence

from blitz_ooc.declaration import suggestion
from blitz_ooc.encoding import Encoding, Kind
from blitz_ooc.errors import OptionError
from blitz_ooc.names import canonical
from blitz_ooc.options import TableOptions
from blitz_ooc.readers.tokens import listed, shown

_KIND_FLAGS = {Kind.CATEGORY: "--categorical", Kind.NUMBER: "--numeric", Kind.TEXT: "--text"}
_MOST_SUGGESTED = 200


class ColumnFlags:
    """What the flags have been found to mean so far. Each item is resolved once."""

    def __init__(self, options: TableOptions) -> None:
        given = {Kind.CATEGORY: options.categorical, Kind.NUMBER: options.numeric}
        given[Kind.TEXT] = options.text
        self._options = options
        self._open_kinds = [(kind, item) for kind in given for item in given[kind] or ()]
        self._open_ignored = list(options.ignore or ())
        self._open_crosses = list(options.cross or ())
        self.named_kinds: dict[str, Kind] = {}  # A name overrules a range.
        self._ranged_kinds: dict[str, Kind] = {}
        self.ignored: list[str] = []
        self.crosses: list[tuple[str, str]] = []

    def kind_of(self, name: str) -> Kind | None:
        return self.named_kinds.get(name) or self._ranged_kinds.get(name)

    def resolve(self, names: Sequence[str]) -> None:
        for item in list(self._open_ignored):
            if found := columns_in(item, names):
                self.ignored += found
                self._open_ignored.remove(item)
        for kind, item in list(self._open_kinds):
            if found := columns_in(item, names):
                self._set_kind(found, kind, is_range=found != [canonical(item)])
                self._open_kinds.remove((kind, item))
        for cross in list(self._open_crosses):
            if pair := next((p for p in _pairs(cross, ":") if set(p) <= set(names)), None):
                self.crosses += [] if pair in self.crosses or pair[::-1] in self.crosses else [pair]
                self._open_crosses.remove(cross)

    def check_resolved(self, names: Sequence[str]) -> None:
        """Refuse an item that names no column of any table."""
        self.resolve(names)
        for kind, item in self._open_kinds:
            raise not_a_column(_KIND_FLAGS[kind], item, names)
        for item in self._open_ignored:
            raise not_a_column("--ignore", item, names)
        for cross in self._open_crosses:
            halves = [name for pair in _pairs(cross, ":") for name in pair if name not in names]
            raise not_a_column("--cross", halves[0], names)

    def check_against(self, known: Encoding) -> None:
        """Refuse a flag that would change what a store has fixed."""
        options = self._options
        if options.ngrams not in (None, known.ngrams):
            raise _fixed("--ngrams", f"--ngrams {known.ngrams}")
        if {options.missing, known.missing} == {"mean", "zero"}:
            raise _fixed("--missing", f"--missing {known.missing}")
        for pair in self.crosses:
            if pair not in known.crosses and pair[::-1] not in known.crosses:
                raise _fixed("--cross", f"no cross {shown(':'.join(pair))}")
        ignored = set(self.ignored)
        for column in known.columns:
            if column.name in ignored:
                raise _fixed("--ignore", f"the column {shown(column.name)}")
            kind = self.kind_of(column.name)
            is_free = column.kind == Kind.UNDECIDED and kind != Kind.TEXT
            if kind and kind != column.kind and not is_free:
                raise _fixed(_KIND_FLAGS[kind], f"{shown(column.name)} as a {column.kind} column")

    def _set_kind(self, names: list[str], kind: Kind, is_range: bool) -> None:
        kinds = self._ranged_kinds if is_range else self.named_kinds
        for name in names:
            if (other := kinds.setdefault(name, kind)) != kind:
                raise OptionError(
                    f"column {shown(name)} is in both {_KIND_FLAGS[other]} and "
                    f"{_KIND_FLAGS[kind]}; give it one kind"
                )


def columns_in(item: str, names: Sequence[str]) -> list[str]:
    """Return the columns that a name or a range `A..B` stands for, if the table has them."""
    if canonical(item) in names:
        return [canonical(item)]
    for pair in _pairs(item, ".."):
        if set(pair) <= set(names):
            first, last = sorted(map(names.index, pair))
            return [name for name in names[first : last + 1] if name]
    return []


def not_a_column(flag: str, item: str, names: Sequence[str]) -> OptionError:
    halves = [name for pair in _pairs(item, "..") for name in pair if name not in names]
    name = halves[0] if halves else item
    return OptionError(f"{flag}: the table has no column {shown(name)}; {nearest(name, names)}")


def nearest(name: str, names: Sequence[str]) -> str:
    """Return the remedy for a name that is not among a table's."""
    are_few = len(names) <= _MOST_SUGGESTED and all(len(n) < 80 and n.isprintable() for n in names)
    others = f"it has {listed(names)}"
    return suggestion(name, names, otherwise=others) if are_few else others


def _fixed(flag: str, what: str) -> OptionError:
    return OptionError(
        f"{flag}: the store has {what}; leave it out, or convert all the rows again with "
        "--overwrite"
    )


def _pairs(item: str | tuple[str, str], mark: str) -> Iterator[tuple[str, str]]:
    """Yield each way to read two names with a mark between them. A name may hold the mark too."""
    if not isinstance(item, str):
        yield canonical(item[0]), canonical(item[1])
        return
    for at in range(1, len(item) - len(mark)):
        if item.startswith(mark, at):
            yield canonical(item[:at]), canonical(item[at + len(mark) :])
