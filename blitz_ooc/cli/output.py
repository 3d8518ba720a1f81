"""Results, on standard output or in a file: JSON for programs, aligned text for people."""

import json
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

import click

from blitz_ooc.cli import signals
from blitz_ooc.cli.escapes import escaped, escaped_lines
from blitz_ooc.errors import OptionError
from blitz_ooc.runtime.files import write_atomically

_FORMATS = {"duality_gap": ".2e", "relative_gap": ".2e", "seconds": ".2f", "objective": ".10g"}


def print_json(result: Mapping[str, Any]) -> None:
    """Print one JSON object, on one line."""
    click.echo(json.dumps(result, allow_nan=False))


def print_figures(figures: Mapping[str, Any], as_json: bool) -> None:
    """Print named figures, as JSON or a line each."""
    if as_json:
        print_json(figures)
    else:
        width = max(map(len, figures))
        click.echo("\n".join(f"{key:{width}}  {_text(key, figures[key])}" for key in figures))


def print_table(
    rows: Sequence[Mapping[str, Any]], columns: Sequence[str], ragged: str | None = None
) -> None:
    """Print some columns of `rows` under their names. A last one that is `ragged` is not padded."""
    lines = [columns, *([_text(key, row[key]) for key in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    if columns[-1] == ragged:
        widths[-1] = 0
    for line in lines:
        click.echo("  ".join(map(str.rjust, line, widths)).rstrip())


class _Terminal:
    """Standard output, where a person reads it. A pipe or a file gets names as they are."""

    def write(self, lines: bytes) -> int:
        sys.stdout.buffer.write(escaped_lines(lines.decode()).encode())
        return len(lines)


@contextmanager
def text_output(path: Path | None, inputs: Iterable[Any]) -> Iterator[BinaryIO]:
    """Yield standard output, or a file that is none of `inputs` and appears whole or not at all."""
    if path is None or str(path) == "-":
        yield cast(BinaryIO, _Terminal()) if sys.stdout.isatty() else sys.stdout.buffer
        sys.stdout.buffer.flush()
    else:
        refuse_overlap([path], inputs)
        with write_atomically(path) as file:
            yield file
            begin_commit()


def begin_commit() -> None:
    """Mark the point of no return: an interrupted command must leave the old output."""
    signals.stand_down()
    signals.raise_pending()


def refuse_overlap(outputs: Iterable[Any], inputs: Iterable[Any]) -> None:
    """Refuse to write over an input, into a store, or twice to one place. None is no path."""
    taken = [path for path in inputs if path is not None]
    for output in filter(None, outputs):
        if re.match(r"\w{2,}:/", str(output)):
            raise OptionError(f"{output} looks like a URL; only a store can be one, so give a path")
        if str(output) == "-":
            raise OptionError("only predict and export write to -; give the name of a file")
        if Path(output).is_char_device():
            continue
        for other in taken:
            if Path(os.path.realpath(output)).is_relative_to(os.path.realpath(other)):
                raise OptionError(f"writing {output} would change {other}; give another path")
        taken.append(output)


def _text(key: str, value: Any) -> str:
    if isinstance(value, float):
        return format(value, _FORMATS.get(key, ".6g"))
    if isinstance(value, Mapping):
        return ", ".join(
            f"{escaped(str(name))}: {_text(name, each)}" for name, each in value.items()
        )
    if isinstance(value, list | tuple):
        return "; ".join(_text(key, each) for each in value)
    return "-" if value is None else escaped(str(value))
