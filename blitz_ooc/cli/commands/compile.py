"""The command `compile`."""

from typing import Any

from blitz_ooc.api.compile import compile_kernels
from blitz_ooc.cli.catalogue import ReportView
from blitz_ooc.cli.display import showing_stages
from blitz_ooc.cli.output import print_figures


def compile(keywords: dict[str, Any], view: ReportView) -> None:
    with showing_stages("compile") as progress:
        report = compile_kernels(progress=progress)
    print_figures(report.as_dict(), view.json)
