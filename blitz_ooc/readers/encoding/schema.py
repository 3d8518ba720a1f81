"""The columns of all the tables of one command, matched by name to what is already known."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from blitz_ooc.encoding import Encoding, Kind
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.names import canonical, repeated
from blitz_ooc.options import PredictOptions, ReadOptions, TableOptions
from blitz_ooc.readers.encoding.flags import ColumnFlags, columns_in, nearest, not_a_column
from blitz_ooc.readers.encoding.layout import Field, Origin, Roles, TableLayout
from blitz_ooc.readers.tokens import listed, shown
from blitz_ooc.runtime.log import log
from blitz_ooc.traits import EVENT, OFFSET, TRAITS, WEIGHT, EventCodes, EventValue, Trait


class Schema:
    """Gives each table its `TableLayout`, and grows into the `Encoding` of all of them.

    `known` is a store's encoding or, if `is_frozen`, a model's. Then no other column is read, and
    each of the model's must be present. `events` are the values of an event that either knows.
    """

    def __init__(
        self,
        options: ReadOptions,
        known: Encoding | None,
        is_frozen: bool,
        need_labels: bool,
        events: Sequence[EventValue] = (),
    ) -> None:
        flags = options if isinstance(options, TableOptions) else TableOptions()
        self.is_known, self.is_open = known is not None, not is_frozen
        self.need_labels = need_labels
        self.known = known = known or Encoding(ngrams=flags.ngrams or 1)
        self.fields = {each.name: Field(**each._asdict()) for each in known.columns}
        self._next_id = max((each.id for each in known.columns), default=-1) + 1
        self._flags = ColumnFlags(flags)
        self._kept = options.keep or () if isinstance(options, PredictOptions) else ()
        label_kind = Kind.NUMBER if known.classes is None else Kind.CATEGORY
        label_name = canonical(options.label_column or known.label or "")
        self.label = Field(label_name, label_kind if self.is_known else Kind.UNDECIDED)
        self._given = {
            t: name for t in TRAITS if (name := getattr(options, f"{t.noun}_column", ""))
        }
        self._beside = {t.vector for t in TRAITS if getattr(options, t.vector, None) is not None}
        self.traits = {trait: Field(self._column_of(trait), Kind.NUMBER) for trait in TRAITS}
        self.events = EventCodes(events)
        if not events or isinstance(events[0], str):
            self.traits[EVENT].kind = Kind.CATEGORY if events else Kind.UNDECIDED
        self.classes = list(known.classes or ())
        self.has_header = known.width is None if options.header is None else options.header
        self.quotes = known.quotes if options.quotes is None else options.quotes
        self.separator, self.width = known.separator, known.width
        default = "error" if options.skip_bad_rows else "mean"
        self.missing = options.missing or known.missing or default
        self.kept_missing = known.missing  # A rule by which numbers may have been filled stays.
        is_chosen = options.missing or (options.skip_bad_rows and not self.is_known)
        if is_chosen and known.missing in (None, "error"):
            self.kept_missing = self.missing
        self._names: dict[str, None] = {}  # Of every table so far.
        self._said: set[str] = set()

    @property
    def crosses(self) -> Sequence[tuple[str, str]]:
        return self.known.crosses if self.is_known else self._flags.crosses

    @property
    def encoding(self) -> Encoding:
        """All that is known, once every row has been read."""
        columns: dict[str, Any] = {t.noun: field.name or None for t, field in self.traits.items()}
        return replace(
            replace(self.known, **columns),
            columns=tuple(field.column for field in self.fields.values()),
            crosses=tuple(self.crosses),
            missing=self.kept_missing,
            label=self.label.name or None,
            classes=tuple(self.classes) if self.label.kind == Kind.CATEGORY else None,
            ignored=tuple(dict.fromkeys([*self.known.ignored, *self._flags.ignored])),
            width=self.width,
            separator=self.separator,
            quotes=self.quotes,
        )

    @property
    def trait_vectors(self) -> set[str]:
        """The vectors that have a column."""
        return {trait.vector for trait, field in self.traits.items() if field.name}

    @property
    def has_undecided(self) -> bool:
        """Whether the kind of some column is still open."""
        fields = (*self.fields.values(), self.label, *self.traits.values())
        return any(field.name and field.kind == Kind.UNDECIDED for field in fields)

    def is_wanted(self, name: str) -> bool:
        """Return whether this is the name of the label, in any case, or of a known feature."""
        return name in self.fields or self.is_label(name)

    def is_label(self, name: str) -> bool:
        return bool(name) and name.lower() == self.label.name.lower()

    def leave_out_index(self, names: Sequence[str], place: str) -> set[str]:
        """Return the columns of a data frame's index, but for the label and known features."""
        used = [*self._kept, *self._trait_names]
        index = [name for name in names if not (self.is_wanted(canonical(name)) or name in used)]
        if self.is_open and index:
            remedy = "to train on it, save the frame after reset_index()"
            self.warn_once(place, f"the data frame's index is not read: {listed(index)}; {remedy}")
        return set(index)

    def warn_once(self, place: str, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            log.warning("%s: %s", place, message)

    def matched(self, names: Sequence[str], place: str, has_label: bool = True) -> Sequence[str]:
        """Return a table's names, or its columns' numbers if the known ones had no header."""
        is_numbered = self.known.width is not None and not self.fields.keys() <= set(names)
        return self.numbered(len(names), place, has_label) if is_numbered else names

    def numbered(self, count: int, place: str, has_label: bool = True) -> list[str]:
        """Return the names of so many columns of a table that has no header."""
        if self.width is None and not self.is_known:
            self.width = count
        if self.width is None:
            raise DataError(
                f"{place}: the columns are known by their names, so the table needs its header; "
                "leave out --no-header"
            )
        names = [str(number + 1) for number in range(self.width)]
        unlabelled = [name for name in names if name != self.label.name]
        if count == len(unlabelled) and not (self.need_labels and has_label):
            return unlabelled
        if count != self.width:
            cause = "so it has no label" if count == len(unlabelled) else "and any other one fewer"
            raise DataError(
                f"{place}: the row has {count} cells, but a labelled row has {self.width}, "
                f"{cause}; a table without a header must keep the columns that it started with"
            )
        return names

    def layout(
        self,
        names: Sequence[str],
        place: str,
        origin: Origin,
        *,
        keys: Mapping[str, str] | None = None,
        outside: Sequence[Field] = (),
    ) -> TableLayout:
        """Return what to read of a table, which has the `keys` of its folders as columns too.

        `outside` has the fields of the label or the weight, if they come beside the table.
        """
        constants = {key: value for key, value in (keys or {}).items() if key not in names}
        width, names = len(names), [*names, *constants]
        self._names |= dict.fromkeys(names)
        self._flags.resolve(names)
        roles = {} if self.label in outside else self._find_label(names, place)
        for trait, field in self.traits.items():
            if field.name and field not in outside and self._has_trait(trait, names, place):
                roles[field.name] = field
        kept = [name for item in self._kept for name in self._kept_columns(item, names)]
        ignored = {"", *self.known.ignored, *self._flags.ignored, *self._trait_names, *roles}
        if self.is_open:
            for name in names:
                if name not in ignored and name not in self.fields:
                    self._add_field(name)
        roles = {
            n: field for n, field in roles.items() if self.need_labels or field is not self.label
        }
        read = self.fields.keys() | roles.keys() | set(kept)
        if (twice := repeated(name for name in names if name in read)) is not None:
            raise DataError(f"{place}: two columns are named {shown(twice)}; rename one")
        self._check_present(names, place)
        positions = [at for at, name in enumerate(names) if name in read]
        slots = {names[at]: k for k, at in enumerate(positions)}
        fields = [roles.get(n) or self.fields.get(n) or Field(n, Kind.TEXT) for n in slots]
        values = [constants[names[at]] for at in positions if at >= width]
        positions = [at for at in positions if at < width]
        kept_slots = [slots[name] for name in kept]
        others = Roles(self.label, self.traits, kept_slots, self.crosses, self.known.ngrams)
        return TableLayout([*fields, *outside], positions, values, origin, others)

    def check_flags(self) -> None:
        """Refuse a flag that fits no column, or that would change what the store has fixed."""
        names = [*filter(None, self._names | dict.fromkeys(self.fields)), *self.known.ignored]
        self._flags.check_resolved(names)
        if self.is_known:
            self._flags.check_against(self.known)
        for name, field in self.fields.items():
            field.kind = self._flags.kind_of(name) or field.kind
        if others := [name for pair in self.crosses for name in pair if name not in self.fields]:
            raise OptionError(f"--cross: column {shown(others[0])} gives no features to cross")
        if self.known.ngrams > 1 and not any(f.kind == Kind.TEXT for f in self.fields.values()):
            raise OptionError("--ngrams has no effect without --text")

    def _add_field(self, name: str) -> None:
        kind = self._flags.kind_of(name) or Kind.UNDECIDED
        self.fields[name] = Field(name, kind, self._next_id, is_new=True)
        self._next_id += 1

    def _find_label(self, names: Sequence[str], place: str) -> dict[str, Field]:
        label, is_needed = self.label.name, self.need_labels or not self.is_known
        if not label and is_needed:
            raise DataError(
                f"{place}: this is a table; name the column of labels with --label-column, "
                f"one of {listed(names)}"
            )
        found = [name for name in names if label and name == label]
        found = found or [n for n in names if n not in self.fields and self.is_label(n)]
        if len(set(found)) == 1:
            label = found[0]
        elif is_needed:
            is_number = label.isdigit() and self.has_header
            remedy = "if it has no header, give --no-header" if is_number else nearest(label, names)
            what = "header" if self.has_header else "table"
            raise DataError(f"{place}: the {what} has no column {shown(label)}; {remedy}")
        if label in self.fields:
            raise DataError(
                f"{place}: the label column {shown(label)} is known as a feature; "
                "give the --label-column that was used before"
            )
        if self.label.kind == Kind.UNDECIDED:
            self.label.name = label
            self._overrule(self.label)
        return {label: self.label} if label else {}

    def _overrule(self, field: Field) -> None:
        """Give the label or the event the kind that a flag names. A range is for features."""
        kind = self._flags.named_kinds.get(field.name, Kind.UNDECIDED)
        field.kind = Kind.CATEGORY if kind == Kind.TEXT else kind

    @property
    def _trait_names(self) -> list[str]:
        """The columns that are traits, or were until a flag named another."""
        known = (getattr(self.known, trait.noun) for trait in TRAITS)
        return list(filter(None, (*known, *(field.name for field in self.traits.values()))))

    def _column_of(self, trait: Trait) -> str:
        """Return the name of a trait's column. A flag overrules all that is known of its vector."""
        known = getattr(self.known, trait.noun) or ""
        for other in self._given:
            if other.vector == trait.vector and other is not trait and known and self.is_open:
                raise OptionError(
                    f"{other.flag}: the store has {trait.flag} {shown(known)}; leave it out, "
                    "or convert all the rows again with --overwrite"
                )
        is_overruled = any(other.vector == trait.vector for other in self._given)
        return canonical(self._given.get(trait, "") if is_overruled else known)

    def _has_trait(self, trait: Trait, names: Sequence[str], place: str) -> bool:
        """Return whether a trait's column is to be read, or refuse a table that must have it."""
        field, name = self.traits[trait], self.traits[trait].name
        if trait in self._given and (role := self._other_role(field)):
            raise OptionError(f"{trait.flag}: {shown(name)} is {role}; name another column")
        if not self.need_labels and trait.vector != OFFSET.vector:
            return False
        if trait.vector in self._beside and not (self.is_open and name in names):
            return False
        if name in names:
            if field.kind == Kind.UNDECIDED:
                self._overrule(field)
            return True
        if trait is WEIGHT and not self.is_open:
            self.warn_once(place, f"there is no column {shown(name)}, so each row weighs 1")
            return False
        remedy = nearest(name, names)
        if not (self.is_open or trait in self._given):
            remedy = (
                f"the model was fitted with them, so add it, name another with {trait.flag}, "
                f"or give --{trait.vector} FILE"
            )
        raise DataError(
            f"{place}: the table has no column {shown(name)} of {trait.noun}s; {remedy}"
        )

    def _other_role(self, field: Field) -> str | None:
        """Return what else a trait's column is, if anything."""
        if field.name == self.label.name:
            return "the label"
        if field.name in self.fields:
            return f"a feature of the {'store' if self.is_open else 'model'}"
        others = (
            t for t, each in self.traits.items() if each is not field and each.name == field.name
        )
        return next((f"the column of {trait.noun}s" for trait in others), None)

    def _kept_columns(self, item: str, names: Sequence[str]) -> list[str]:
        if not (found := columns_in(item, names)):
            raise not_a_column("--keep", item, names)
        return found

    def _check_present(self, names: Sequence[str], place: str) -> None:
        present = set(names)
        if not (absent := [name for name in self.fields if name not in present]):
            return
        if not self.is_open:
            raise DataError(
                f"{place}: the table lacks columns that the model uses: {listed(absent)}; "
                f"its columns are {listed(names)}"
            )
        log.warning("%s: absent columns count as zero: %s", place, listed(absent))
