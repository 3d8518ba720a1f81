"""Lines of a feature, by id or by name, and some values."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeAlias

from blitz_ooc.arrays import Result
from blitz_ooc.errors import DataError
from blitz_ooc.readers.side_files.vectors import content_of
from blitz_ooc.readers.tokens import NUMBER, LineError, check_text, shown, to_id, trimmed
from blitz_ooc.runtime.memory import MB

# Gives each name its feature's id, or else the rest of a sentence that says why it has none.
FindIds: TypeAlias = Callable[[Collection[str]], Mapping[str, int | str]]

# Names wait until they take this much, since looking them up reads all of the data's.
_WAITING_BYTES, _NAME_BYTES = 24 * MB, 450
_QUOTED = re.compile(rb'"((?:[^"]|"")*)"(?=[\s;,]|$)')
_SPACES = re.compile(rb"\s*;\s*|\s+")


@dataclass(frozen=True)
class Form(Generic[Result]):
    """The fields of a line. `read` takes what to call the feature, and the fields after it."""

    fields: str
    read: Callable[[str, Sequence[bytes]], Result]


class FeatureLines(Generic[Result]):
    """Turns text into records: a line's number, its feature's id, and what it says of that.

    `find` is None if features have no names.
    """

    def __init__(self, file: str, form: Form[Result], find: FindIds | None) -> None:
        self._file, self._form, self._find = file, form, find
        self._count = len(form.fields.split())
        self._waiting: list[tuple[int, str, Result]] = []
        self._waiting_bytes = 0

    def parse(self, text: bytes, first_line: int) -> list[tuple[int, int, Result]]:
        """Return the records of some lines. Those with names may come later, or from `finish`."""
        records = []
        for line, whole in enumerate(text.splitlines(), first_line):
            try:
                if (parts := self._split(whole)) is None:
                    continue
                feature, values = parts
                if isinstance(feature, int):
                    records.append((line, feature, self._form.read(str(feature), values)))
                else:
                    self._waiting.append((line, feature, self._form.read(shown(feature), values)))
                    self._waiting_bytes += _NAME_BYTES + 2 * len(whole)
            except LineError as error:
                raise DataError(f"{self._file}, line {line}: {error}") from None
        return records + self.finish() if self._waiting_bytes > _WAITING_BYTES else records

    def finish(self) -> list[tuple[int, int, Result]]:
        """Return the records whose names were still to be looked up."""
        waiting, self._waiting, self._waiting_bytes = self._waiting, [], 0
        ids = self._find({name for _, name, _ in waiting}) if self._find and waiting else {}
        records = []
        for line, name, result in waiting:
            if isinstance(feature := ids[name], str):
                raise DataError(f"{self._file}, line {line}: {name!r:.200} {feature}")
            records.append((line, feature, result))
        return records

    def _split(self, line: bytes) -> tuple[int | str, list[bytes]] | None:
        quoted = _QUOTED.match(start := trimmed(line).lstrip()) if b'"' in line else None
        if not (content := content_of(b"name" + start[quoted.end() :] if quoted else line)):
            return None
        check_text(content)
        fields = _SPACES.split(content)
        fields = content.split(b",") if len(fields) == 1 else fields
        if len(fields) != self._count or not all(fields):
            what = "a pair" if self._count == 2 else f"{self._count} fields"
            raise LineError(
                f"{shown(start if quoted else content)} is not {what}; write each line as "
                f"'{self._form.fields}', with a name in double quotes if it has spaces or ,;#"
            )
        token, *values = [*(field.rstrip(b",") for field in fields[:-1]), fields[-1]]
        if quoted:
            return self._name(quoted[1].replace(b'""', b'"')), values
        if token.removeprefix(b"+").isdigit() or (not self._find and NUMBER.fullmatch(token)):
            return to_id(token), values
        return self._name(token), values

    def _name(self, token: bytes) -> str:
        if not self._find:
            raise LineError(
                f"the feature id {shown(token)} is not a number, and this data's features have "
                "no names; give their ids"
            )
        try:
            return token.decode()
        except UnicodeDecodeError:
            raise LineError(f"{shown(token)} is not UTF-8; save the file as UTF-8") from None
