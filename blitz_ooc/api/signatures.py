"""Giving a function of `**keywords` the signature and the documentation of its options."""

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import Field, fields
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_args

from blitz_ooc.declaration import Options
from blitz_ooc.keywords import in_keywords
from blitz_ooc.table_flags import InMemory

Function = TypeVar("Function", bound=Callable[..., Any])

# What a caller may give for an option that is kept as another type.
_ACCEPTED: dict[Any, str] = {
    Path: "str | PathLike[str]",
    InMemory: "ArrayLike",
    tuple[str, ...]: "str | Sequence[str | int]",
    tuple[str | tuple[str, str], ...]: "str | Sequence[str | tuple[str, str]]",
    type(None): "None",
}


def takes(options: type[Options]) -> Callable[[Function], Function]:
    """Make `help` and `inspect.signature` show each of these options as a keyword.

    Editors read the same from `blitz_ooc/__init__.pyi`, which `make generate` writes.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
        parameters = [*own, *map(_parameter, fields(options))]
        vars(function)["__signature__"] = signature.replace(parameters=parameters)
        if function.__doc__:  # `python -OO` has none.
            text = inspect.cleandoc(function.__doc__)
            text += "" if "\nArgs:\n" in text else "\n\nArgs:"
            function.__doc__ = "\n".join([text, *map(_described, fields(options))])
        return function

    return decorate


@cache
def _parameter(declared: Field[Any]) -> inspect.Parameter:
    kinds = get_args(declared.type) or (declared.type,)
    names = (
        _ACCEPTED.get(kind) or kind.__name__
        for kind in kinds
        if kind is not str or Path not in kinds
    )
    annotation = declared.metadata.get("accepts") or " | ".join(names)
    return inspect.Parameter(
        declared.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=declared.default,
        annotation=annotation,
    )


@cache
def _described(declared: Field[Any]) -> str:
    """Functions share most of their options, and every command pays for this as it starts."""
    text = f"{declared.name}: {in_keywords(declared.metadata['help'])}"
    if choices := declared.metadata.get("choices"):
        text += f" One of {', '.join(map(repr, choices))}."
    return textwrap.fill(text, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
