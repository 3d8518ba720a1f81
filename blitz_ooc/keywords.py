"""A message names options by their flags. For a caller in Python, they become keywords."""

import re
from collections.abc import Container
from dataclasses import fields
from functools import cache

from blitz_ooc.declaration import flag_of, kind_of
from blitz_ooc.options import (
    EXPORT_FORMATS,
    CompactOptions,
    ConvertOptions,
    CvOptions,
    PredictOptions,
)

# What stands in quotes is the user's own text, or a command to type, so it is matched and kept.
_QUOTED_OR_FLAG = re.compile(
    r"""(?<!\w)(['"]).*?\1(?!\w)"""
    r"|(?<![^\s(])(?P<flag>--[a-z][a-z\d-]*)(?=[,;:)]|\.?(?:\s|$))"
    r"(?: (?P<word>[\w.+-]*\w)(?: or (?P<other>[a-z]+))?)?"
)
_NUMBER = re.compile(r"-?[\d.]+(e[+-]?\d+)?")
_SIZE = re.compile(r"[\d.]+[KMGT]i?B")


def in_keywords(message: str) -> str:
    """Return a message with `l1_ratio=0` for `--l1-ratio 0`, and so on."""
    return _QUOTED_OR_FLAG.sub(_as_keyword, message)


def _as_keyword(match: re.Match[str]) -> str:
    flag, word = match["flag"] or "", match["word"] or ""
    is_negated = flag.startswith("--no-")
    if (known := _keywords().get("--" + flag[5:] if is_negated else flag)) is None:
        return match[0]
    (name, is_switch, choices), rest = known, match[0].removeprefix(flag)
    if is_switch:
        return name + ("" if word == "must" else f"={not is_negated}") + rest
    if word in choices and match["other"] in choices:
        return f"{name}={word!r} or {match['other']!r}"
    if word in choices or _SIZE.fullmatch(word):
        return f"{name}={word!r}" + rest.removeprefix(f" {word}")
    if word.isupper() or _NUMBER.fullmatch(word):
        return f"{name}={rest.lstrip()}"
    # Alone, a keyword such as `text` would read as a word of the sentence.
    is_evident = not name.isalpha() or name in ("mem", "tol") or word == "must"
    return (name if is_evident else f"`{name}`") + rest


@cache
def _keywords() -> dict[str, tuple[str, bool, Container[str | None]]]:
    """Return each flag's keyword, whether it is true or false, and the words that it takes."""
    declared = (
        each
        for options in (CvOptions, ConvertOptions, PredictOptions, CompactOptions)
        for each in fields(options)
    )
    known = [
        (each.name, kind_of(each) is bool, each.metadata.get("choices", ())) for each in declared
    ]
    known += [("groups", False, ("columns",)), ("solvers", False, ())]
    known += [("format", False, EXPORT_FORMATS), ("shift_ids", True, ())]
    return {flag_of(each[0]): each for each in known}
