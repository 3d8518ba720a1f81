"""The command `export`."""

from typing import Any

from blitz_ooc.cli.catalogue import ExportView
from blitz_ooc.cli.output import text_output
from blitz_ooc.model import load_model
from blitz_ooc.model.export import write_export


def export(model: str, keywords: dict[str, Any], view: ExportView) -> None:
    loaded = load_model(model)
    with text_output(view.output, [model]) as file:
        write_export(loaded, view.format, file, view.shift_ids)
