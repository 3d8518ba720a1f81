"""A model as a prompt and a notebook show it, and its weights as a data frame."""

import html
from typing import Any

import numpy as np

from blitz_ooc.errors import import_extra
from blitz_ooc.model.linear import Model
from blitz_ooc.model.summary import ModelSummary, summarise

_MOST_SHOWN, _MOST_OUTPUTS = 10, 5  # Features in all, though at least two for each output.
_COLUMNS = ("feature", "name", "weight", "deviation", "effect")


def as_line(model: Model) -> str:
    """Return the problem, the size and the certificate."""
    return f"<Model: {'; '.join(_facts(model))}>"


def as_html(model: Model) -> str:
    """Return the same, over a table of the strongest features."""
    summary = summarise(model, max(_MOST_SHOWN // len(model.outputs), 2))
    columns = _columns(summary, _MOST_OUTPUTS)
    rows = [
        _cells("th", columns),
        *(_cells("td", row) for row in zip(*columns.values(), strict=True)),
    ]
    caption = f"The strongest features, by {summary.ranked_by}. to_frame() has them all."
    table = f"<table><caption>{caption}</caption>{''.join(rows)}</table>" * (len(rows) > 1)
    return f"<div><p><b>Model</b>: {html.escape('; '.join(_facts(model)))}</p>{table}</div>"


def as_frame(model: Model) -> Any:
    """Return what `Model.to_frame` does."""
    pandas = import_extra("pandas", "pandas", "Model.to_frame")
    summary = summarise(model, max(len(output.features) for output in model.outputs))
    columns: dict[str, Any] = _columns(summary, len(model.outputs))
    columns["feature"] = np.array(columns["feature"], np.uint64)
    return pandas.DataFrame(columns)


def _facts(model: Model) -> list[str]:
    report, count = model.report, sum(np.count_nonzero(each.weights) for each in model.outputs)
    facts = [f"{model.problem['loss']} loss"]
    if (lambda_ := model.problem.get("lambda")) is not None:
        facts[0] += f" at λ = {lambda_:.6g}"
    facts.append(f"{count:,} weight" + ("" if count == 1 else "s"))
    if len(model.outputs) > 1:
        facts[-1] += f" in {len(model.outputs):,} classes"
    if report.status != "unknown":
        facts.append(f"{report.status}, at a relative gap of {report.relative_gap:.1e}")
    return facts


def _columns(summary: ModelSummary, most_outputs: int) -> dict[str, list[Any]]:
    """Return the columns that the model has anything for."""
    outputs = summary.outputs[:most_outputs]
    rows = [vars(each) | {"class": output.label} for output in outputs for each in output.strongest]
    names = ["class"] * (len(summary.outputs) > 1) + list(_COLUMNS)
    known = {"class", "feature", "weight"} | {
        k for k in _COLUMNS if rows and rows[0][k] is not None
    }
    return {name: [row[name] for row in rows] for name in names if name in known}


def _cells(tag: str, values: Any) -> str:
    """`$` would start a formula in a notebook."""
    texts = (f"{value:.6g}" if isinstance(value, float) else str(value) for value in values)
    escaped = (html.escape(text).replace("$", "<span>$</span>") for text in texts)
    return f"<tr>{''.join(f'<{tag}>{text}</{tag}>' for text in escaped)}</tr>"
