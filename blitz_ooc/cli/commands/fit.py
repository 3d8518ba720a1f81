"""The commands `fit`, `path`, `cv` and `compare`."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from blitz_ooc.api import fit as api
from blitz_ooc.api.compare import compare as compare_solvers
from blitz_ooc.cli import plots
from blitz_ooc.cli.catalogue import CompareView, CvView, FitView, PathView
from blitz_ooc.cli.display import showing_passes
from blitz_ooc.cli.output import (
    begin_commit,
    print_figures,
    print_json,
    print_table,
    refuse_overlap,
)
from blitz_ooc.errors import BlitzError
from blitz_ooc.model import Report
from blitz_ooc.options.fitting import PER_FEATURE
from blitz_ooc.progress import Listener
from blitz_ooc.runtime.files import check_writable
from blitz_ooc.runtime.folders import replace_files
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import whole_process

_MODEL_NAME = re.compile(r"model-\d+\.json")
_PATH_COLUMNS = ("lambda", "n_nonzero", "objective", "relative_gap", "status")
_RUN_COLUMNS = ("label", "status", "objective", "relative_gap", "n_nonzero", "passes", "seconds")
_REMEDIES = {
    "max_passes": "raise --max-passes",
    "max_seconds": "raise --max-seconds",
    "stalled": "it makes no more progress; see the warning above, or loosen --tol",
}


class _StoppedEarly(BlitzError):
    exit_status = 3


def fit(store: str, keywords: dict[str, Any], view: FitView) -> None:
    with _training("fit", store, keywords, view.output) as progress:
        result = api.fit(store, progress=progress, beside=view.output, **keywords)
    begin_commit()
    result.model.save(view.output)
    log.info("wrote %s", view.output)
    print_figures(result.report.as_dict(), view.json)
    _require_converged([result.report], view.output)


def path(store: str, keywords: dict[str, Any], view: PathView) -> None:
    refuse_overlap([view.output], [store])
    with replace_files(view.output, _MODEL_NAME) as draft:
        with _training("path", store, keywords, None, view.plot) as progress:
            result = api.fit_path(store, progress=progress, beside=view.output, **keywords)
        digits = max(len(str(len(result.models) - 1)), 2)
        names = [f"model-{index:0{digits}}.json" for index in range(len(result.models))]
        for name, model in zip(names, result.models, strict=True):
            model.save(draft / name)
        begin_commit()
    log.info("wrote the models to %s", view.output)
    if view.plot:
        plots.draw_path(result.models, view.plot)
    reports = [report.as_dict() for report in result.reports]
    if view.json:
        print_json({"path": reports, "passes": result.passes})
    else:
        rows = [{"model": name} | report for name, report in zip(names, reports, strict=True)]
        print_table(rows, ("model", *_PATH_COLUMNS))
    _require_converged(result.reports, view.output)


def cv(store: str, keywords: dict[str, Any], view: CvView) -> None:
    with _training("cv", store, keywords, view.output, view.plot) as progress:
        result = api.cross_validate(store, progress=progress, beside=view.output, **keywords)
    begin_commit()
    result.model.save(view.output)
    log.info("wrote the best model to %s", view.output)
    if result.lambda_best == result.lambdas[-1] < result.lambdas[0]:
        log.info("the best λ is the last one tried; a smaller --min-ratio may find a better one")
    if view.plot:
        plots.draw_validation(result, view.plot)
    reports = [report.as_dict() for report in result.path.reports]
    curve = zip(result.lambdas, result.validation_mean, result.validation_error, strict=True)
    validation = [
        {"lambda": float(lambda_), "mean": _finite(mean), "standard_error": _finite(error)}
        for lambda_, mean, error in curve
    ]
    chosen = {"lambda_best": float(result.lambda_best), "lambda_1se": float(result.lambda_1se)}
    if view.json:
        figures = {"passes": result.passes, "metric": result.metric, "validation": validation}
        print_json({"path": reports} | figures | chosen)
    else:
        rows = [
            report | point | {result.metric: point["mean"], "": _marks(point["lambda"], chosen)}
            for report, point in zip(reports, validation, strict=True)
        ]
        print_table(rows, ("lambda", "n_nonzero", result.metric, "standard_error", "status", ""))
        print_figures(chosen, as_json=False)
    _require_converged(result.path.reports, view.output)


def compare(store: str, keywords: dict[str, Any], view: CompareView) -> None:
    chosen = {"solvers": list(view.solvers)} if view.solvers else {}
    with _training("compare", store, keywords, view.output, view.plot) as progress:
        runs = compare_solvers(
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
        print_table(reports, (*_RUN_COLUMNS, *exchanged))


@contextmanager
def _training(
    name: str, store: str, keywords: dict[str, Any], output: Path | None, plot: Path | None = None
) -> Iterator[Listener]:
    """Check where the results go before any long work, then show that work's passes."""
    inputs = [store, *map(keywords.get, PER_FEATURE)]
    refuse_overlap([output, plot, keywords.get("trace")], inputs)
    refuse_overlap([keywords.get("trace"), plot], [keywords.get("warm_start")])
    refuse_overlap([keywords.get("checkpoint")], [store, output])
    if output:
        check_writable(output)
    if plot:
        plots.prepare(plot)
    with whole_process(plots.MEMORY_BYTES if plot else 0), showing_passes(name) as progress:
        yield progress


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _marks(lambda_: float | None, chosen: dict[str, float]) -> str:
    return " ".join(name.removeprefix("lambda_") for name in chosen if chosen[name] == lambda_)


def _require_converged(reports: Iterable[Report], output: Path) -> None:
    if short := next((report for report in reports if not report.converged), None):
        raise _StoppedEarly(
            f"stopped before --tol ({short.status}), with a relative gap of "
            f"{short.relative_gap:.2e}; {output} holds the best found; "
            + _REMEDIES.get(short.status, "fit again")
        )
