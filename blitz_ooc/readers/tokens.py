"""What a number and a feature id are, and what to say of text that is neither."""

import codecs
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

LONGEST_TOKEN = 4096  # The exact decimal form of any float64 is a quarter of this.
LARGEST_ID = 2**64 - 1
MISSING_WORDS = ("", "na", "n/a", "nan", "null", "?", "\\n")  # In any case.

NUMBER = re.compile(rb"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
COMMA_NUMBER = re.compile(rb"[+-]?\d*,\d+(?:[eE][+-]?\d+)?")
SPACERS = rb"[' _]|\xc2\xa0|\xe2\x80[\x99\xaf]"  # What marks thousands, and never decimals.
_GROUPED = re.compile(rb"[+-]?\d{1,3}(?:(?:[,.]|%b)\d{3})+(?:[.,]\d+)?" % SPACERS)
_NOT_FINITE = re.compile(rb"[+-]?(?:nan|inf|infinity)", re.IGNORECASE)
_SHOWN_CHARACTERS = 40


class LineError(Exception):
    """A line cannot be read, for this reason. The catcher knows the file and the line."""


def shown(token: bytes | str) -> str:
    """Return a token quoted, short, and safe to print on a terminal."""
    start = token[: 4 * _SHOWN_CHARACTERS + 1]
    text = start if isinstance(start, str) else start.decode(errors="replace")
    return repr(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "...")


def listed(items: Sequence[Any], show: Callable[[Any], str] = shown, most: int = 5) -> str:
    """Return the first few items, for a message."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(show, items[:most])) + more


def is_missing(cell: bytes | str) -> bool:
    return (cell if isinstance(cell, str) else cell.decode("latin-1")).lower() in MISSING_WORDS


def is_numeral(cell: bytes) -> bool:
    """Return whether a cell is a number in any convention, finite or not."""
    cell = cell.replace("\N{MINUS SIGN}".encode(), b"-")
    return any(each.fullmatch(cell) for each in (NUMBER, COMMA_NUMBER, _GROUPED, _NOT_FINITE))


def trimmed(line: bytes) -> bytes:
    """Return a line without the marks that joining files leaves: a BOM, or DOS's end of file."""
    return line.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")


def check_text(token: bytes) -> None:
    """Refuse a token that is too long, or that comes from a file which is not plain text."""
    if b"\0" in token:
        raise LineError(
            "the line holds NUL bytes, so the file is binary, damaged, or UTF-16 without a "
            "byte-order mark; save it as UTF-8 text"
        )
    if len(token) > LONGEST_TOKEN:
        raise LineError(
            f"the token {shown(token)} is too long; the limit is {LONGEST_TOKEN} characters"
        )


def to_number(token: bytes, what: str) -> float:
    """Return the finite number that `token` spells. `what` names it in an error."""
    check_text(token)
    if NUMBER.fullmatch(token) and math.isfinite(number := float(token)):
        return number
    if not token:
        raise LineError(f"{what} is missing; it must be a finite number")
    if COMMA_NUMBER.fullmatch(token):
        cause = "has a decimal comma or a thousands separator; write numbers like 1234.5"
    elif NUMBER.fullmatch(token) or _NOT_FINITE.fullmatch(token):
        cause = "is not a finite number; correct it or remove it"
    elif _GROUPED.fullmatch(token):
        cause = "has a thousands separator; write numbers like 1234.5"
    elif not token.isascii():
        odd = next(each for each in token.decode(errors="replace") if not each.isascii())
        cause = f"is not a finite number: it holds U+{ord(odd):04X}; write numbers like -1234.5"
    else:
        cause = "is not a finite number; write it as one, like -1234.5"
    raise LineError(f"{what}, {shown(token)}, {cause}")


def to_id(token: bytes) -> int:
    """Return the feature id that `token` spells."""
    check_text(token)
    if token.removeprefix(b"+").isdigit():
        if (number := int(token)) <= LARGEST_ID:
            return number
        cause = "too large"
    elif not NUMBER.fullmatch(token):
        cause = "not a number"
    elif token.startswith(b"-"):
        cause = "negative"
    else:
        cause = "fractional, or not written as an integer"
    raise LineError(
        f"the feature id {shown(token)} is {cause}; ids are whole numbers from 0 to 2^64 - 1"
    )
