"""The command `show`."""

from typing import Any

import click

from blitz_ooc.cli import plots
from blitz_ooc.cli.catalogue import ShowView
from blitz_ooc.cli.escapes import escaped
from blitz_ooc.cli.output import print_figures, print_json, print_table, refuse_overlap
from blitz_ooc.model import load_model
from blitz_ooc.model.summary import ModelSummary, OutputSummary, summarise
from blitz_ooc.options import LOSSES

_RANKINGS = {
    "effect": "|effect|, the weight times the feature's standard deviation",
    "weight": "|weight|, which depends on a feature's units; the model has no deviations",
}


def show(model: str, keywords: dict[str, Any], view: ShowView) -> None:
    if view.plot:
        refuse_overlap([view.plot], [model])
        plots.prepare(view.plot)
    summary = summarise(load_model(model), view.top)
    if view.plot:
        plots.draw_strongest(summary, view.plot)
    if view.json:
        print_json(summary.as_dict())
        return
    figures = {"problem": summary.problem, "classes": summary.classes} | summary.certificate
    if summary.classes is None:
        del figures["classes"]
    if any(output.strongest for output in summary.outputs):
        figures["ranked_by"] = _RANKINGS[summary.ranked_by]
    print_figures(figures, as_json=False)
    for output in summary.outputs:
        click.echo("\n" + escaped(_heading(summary, output)))
        if output.strongest:
            _print_features(output)


def _heading(summary: ModelSummary, output: OutputSummary) -> str:
    shown, total = len(output.strongest), output.n_nonzero
    count = f"{total:,} non-zero weight" + "s" * (total != 1)
    part = f"the strongest {shown:,} of " * (shown < total)
    heading = f"intercept {output.intercept:.6g}, and {part}{count}"
    if summary.classes is None:
        return heading
    if LOSSES[summary.problem["loss"]].couples_classes:
        return f"class {output.label}: {heading}"
    other = summary.classes[0] if len(summary.outputs) == 1 else "the rest"
    return f"class {output.label} against {other}: {heading}"


def _print_features(output: OutputSummary) -> None:
    rows = list(map(vars, output.strongest))
    columns = ("effect", "weight", "deviation", "feature", "name")
    print_table(rows, [key for key in columns if rows[0][key] is not None], ragged="name")
