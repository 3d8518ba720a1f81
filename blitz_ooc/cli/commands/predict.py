"""The commands `predict` and `evaluate`."""

import json
import re
from collections.abc import Callable
from contextlib import closing
from typing import Any

from blitz_ooc.api import predict as api
from blitz_ooc.arrays import Array
from blitz_ooc.cli.catalogue import ReportView, TextView
from blitz_ooc.cli.display import showing_stages
from blitz_ooc.cli.output import print_figures, text_output
from blitz_ooc.model import load_model
from blitz_ooc.model.export import as_text
from blitz_ooc.readers.tokens import NUMBER

_NEEDS_QUOTES = re.compile(r'[",\r\n]')


def predict(model: str, data: str, keywords: dict[str, Any], view: TextView) -> None:
    loaded = load_model(model, keywords.get("mem"))
    inputs = [model, data, keywords.get("labels"), keywords.get("offsets")]
    are_labels = loaded.classes and not (keywords.get("scores") or keywords.get("probability"))
    spellings = {label: str(label) for label in loaded.classes or ()}
    spell = spellings.__getitem__ if are_labels else repr
    # A bar would be mixed up with predictions that go to the same terminal.
    with showing_stages("predict", visible=view.output is not None) as progress:
        blocks = api.predict_blocks(loaded, data, progress=progress, **keywords)
        with closing(blocks), text_output(view.output, inputs) as file:
            for number, block in enumerate(blocks):
                if isinstance(block, dict):
                    file.write(_csv(block, spell, has_header=not number))
                else:
                    file.write(_lines(block, spell))


def evaluate(model: str, data: str, keywords: dict[str, Any], view: ReportView) -> None:
    with showing_stages("evaluate") as progress:
        metrics = api.evaluate(model, data, progress=progress, **keywords)
    print_figures(metrics, view.json)


def _lines(block: Array, spell: Callable[[Any], str]) -> bytes:
    """A label that has a line break is quoted, so that a row is still one line."""
    if block.ndim == 2:
        lines = [" ".join(map(spell, row)) for row in block.tolist()]
    else:
        lines = list(map(spell, block.tolist()))
    if block.dtype == object:
        lines = [json.dumps(line) if len(line.splitlines()) > 1 else line for line in lines]
    return ("\n".join(lines) + "\n").encode(errors="backslashreplace")


def _csv(block: dict[str, Array], spell: Callable[[Any], str], has_header: bool) -> bytes:
    columns = (
        map(_as_cell if each.dtype == object else spell, each.tolist()) for each in block.values()
    )
    rows = [*[map(_as_cell, block)] * has_header, *zip(*columns, strict=True)]
    return "".join(",".join(row) + "\n" for row in rows).encode(errors="backslashreplace")


def _as_cell(text: str) -> str:
    text = text if NUMBER.fullmatch(text.encode(errors="replace")) else as_text(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
