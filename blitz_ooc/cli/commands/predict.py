"""The commands `predict` and `evaluate`."""

from contextlib import closing
from typing import Any

from blitz_ooc.api import predict as api
from blitz_ooc.arrays import Array
from blitz_ooc.cli.catalogue import ReportView, TextView
from blitz_ooc.cli.display import showing_stages
from blitz_ooc.cli.output import print_figures, text_output
from blitz_ooc.model import load_model
from blitz_ooc.model.linear import plain_label


def predict(model: str, data: str, keywords: dict[str, Any], view: TextView) -> None:
    loaded, inputs = load_model(model, keywords.get("mem")), [model, data, keywords.get("labels")]
    are_labels = not (keywords.get("scores") or keywords.get("probability"))
    classes = (loaded.classes or ()) if are_labels else ()
    spellings = {float(label): str(plain_label(label)) for label in classes}
    # A bar would be mixed up with predictions that go to the same terminal.
    with showing_stages("predict", visible=view.output is not None) as progress:
        blocks = api.predict_blocks(loaded, data, progress=progress, **keywords)
        with closing(blocks), text_output(view.output, inputs) as file:
            for block in blocks:
                file.write(_lines(block, spellings))


def evaluate(model: str, data: str, keywords: dict[str, Any], view: ReportView) -> None:
    with showing_stages("evaluate") as progress:
        metrics = api.evaluate(model, data, progress=progress, **keywords)
    print_figures(metrics, view.json)


def _lines(block: Array, spellings: dict[float, str]) -> bytes:
    rows = block.tolist()
    if block.ndim == 2:
        lines = [" ".join(map(repr, row)) for row in rows]
    else:
        lines = [spellings[row] for row in rows] if spellings else list(map(repr, rows))
    return ("\n".join(lines) + "\n").encode()
