"""How an option is declared, and the checks that follow from its declaration."""

import math
import numbers
import operator
import os
from collections.abc import Iterable
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar, Self, TypeAlias, get_args

from blitz_ooc.errors import OptionError

Pairs: TypeAlias = tuple[tuple[str, str], ...]

_BOUNDS = {
    "above": operator.gt,
    "at_least": operator.ge,
    "below": operator.lt,
    "at_most": operator.le,
}
_LARGEST_INTEGER = 2**63 - 1


def option(default: Any, help: str, **details: Any) -> Any:
    """Declare an option.

    `details` may give `choices`, the bounds `above`, `at_least`, `below` and `at_most`, the
    `metavar` of its flag, `check`, a function that replaces the check of its type, and the `loss`
    that it is a parameter of. It is true under `table` if only a table can use it, and under
    `repeats` if its flag may come several times. `accepts` is the type that callers see, if the
    annotation does not tell. `heading` starts a section of the help, which runs to the next.
    """
    return field(default=default, metadata={"help": help, **details})


def flag_of(name: str) -> str:
    """Return the flag of the option that has this keyword."""
    return "--" + name.rstrip("_").replace("_", "-")


def sections(declared: Iterable[Field[Any]]) -> dict[str, list[Field[Any]]]:
    """Return options under their headings."""
    found: dict[str, list[Field[Any]]] = {}
    heading = "Options"
    for each in declared:
        heading = each.metadata.get("heading", heading)
        found.setdefault(heading, []).append(each)
    return found


def kind_of(declared: Field[Any]) -> Any:
    """Return the type that an option's text is read as: the first in its annotation."""
    return (get_args(declared.type) or (declared.type,))[0]


def suggestion(name: str, known: Iterable[str], prefix: str = "", otherwise: str = "") -> str:
    """Return the remedy for an unknown name: the nearest of `known`, or else all of them."""
    import difflib

    spellings = {candidate.lower(): candidate for candidate in sorted(known)}
    nearest = difflib.get_close_matches(name.lower(), spellings, n=1)
    if nearest:
        return f"did you mean '{prefix}{spellings[nearest[0]]}'?"
    return otherwise or "the choices are " + ", ".join(spellings.values())


def checked(declared: Field[Any], value: Any) -> Any:
    """Return `value` as the option's own type, or say why it is not valid."""
    if value is None and declared.default is None:
        return None
    details = declared.metadata
    try:
        result = details.get("check", _CHECKS.get(kind_of(declared)))(value)
        if "choices" in details and result not in details["choices"]:
            raise TypeError("one of " + ", ".join(details["choices"]))
        bounds = {name: details[name] for name in _BOUNDS if name in details}
        if not all(_BOUNDS[name](result, bound) for name, bound in bounds.items()):
            words = (f"{name.replace('_', ' ')} {bound}" for name, bound in bounds.items())
            raise TypeError(" and ".join(words))
    except TypeError as expected:
        raise OptionError(f"{flag_of(declared.name)} must be {expected}, not {value!r}") from None
    return result


@dataclass(frozen=True, kw_only=True)
class Options:
    """Base of every set of options. An instance that exists is valid."""

    exclusive: ClassVar[Pairs] = ()  # Options that cannot both be given.

    def __post_init__(self) -> None:
        for declared in fields(self):
            object.__setattr__(self, declared.name, checked(declared, getattr(self, declared.name)))
        for first, second in self.exclusive:
            if getattr(self, first) and getattr(self, second):
                raise OptionError(f"give {flag_of(first)} or {flag_of(second)}, not both")

    @classmethod
    def from_keywords(cls, **keywords: Any) -> Self:
        """Build the options from a caller's keywords, which are the flags' names."""
        declared = {each.name: each for each in fields(cls)}
        values = {}
        for key, value in keywords.items():
            name = "lambda_" if key == "lambda" else key.removeprefix("no_")
            is_negated = key.startswith("no_")
            if name not in declared or (is_negated and kind_of(declared[name]) is not bool):
                raise OptionError(f"unknown option '{key}'; {suggestion(key, declared)}")
            values[name] = not checked(declared[name], value) if is_negated else value
        return cls(**values)

    def as_dict(self) -> dict[str, Any]:
        """Return every option as JSON can hold it."""
        return {each.name.rstrip("_"): _plain(getattr(self, each.name)) for each in fields(self)}


def as_path(value: Any) -> Path:
    """Return a non-empty path, with `~` expanded, since no shell reads a config file."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in str(value):
        raise TypeError("a path")
    return Path(os.path.expanduser(value))


def _as_bool(value: Any) -> bool:
    if type(value).__name__ != "bool":  # NumPy's has that name too, but is no subclass.
        raise TypeError("true or false")
    return bool(value)


def _as_int(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError("a whole number")
    if abs(int(value)) > _LARGEST_INTEGER:
        raise TypeError("a whole number below 2**63")
    return int(value)


def _as_float(value: Any) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    try:
        if is_number and math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise TypeError("a finite number")


def _as_str(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise TypeError("text")
    return value


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    return str(value) if isinstance(value, Path) else f"<{type(value).__name__}>"


_CHECKS = {bool: _as_bool, int: _as_int, float: _as_float, str: _as_str, Path: as_path}
