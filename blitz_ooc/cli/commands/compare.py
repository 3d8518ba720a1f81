"""The command `compare`."""

from typing import Any

from blitz_ooc.api import compare as api
from blitz_ooc.cli import plots
from blitz_ooc.cli.catalogue import CompareView
from blitz_ooc.cli.commands.fit import training
from blitz_ooc.cli.output import begin_commit, print_json, print_table

_COLUMNS = ("label", "status", "objective", "relative_gap", "n_nonzero", "passes", "seconds")


def compare(store: str, keywords: dict[str, Any], view: CompareView) -> None:
    chosen = {"solvers": list(view.solvers)} if view.solvers else {}
    with training("compare", store, keywords, view.output, view.plot) as progress:
        runs = api.compare(
            store, progress=progress, beside=view.output or view.plot, **chosen, **keywords
        )
    begin_commit()
    if view.output:
        next(run.model for run in runs if run.model is not None).save(view.output)
    if view.plot:
        plots.draw_comparison(runs, view.plot)
    reports = [run.report.as_dict() | {"label": run.label} for run in runs]
    if view.json:
        print_json({"runs": reports})
    else:
        exchanged = ["bytes_exchanged"] * all("bytes_exchanged" in report for report in reports)
        print_table(reports, (*_COLUMNS, *exchanged))
