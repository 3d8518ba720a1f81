"""What a model has learnt: its problem, its certificate and its strongest features."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.model.linear import Model, Output

_CERTIFICATE = (
    "status", "objective", "duality_gap", "relative_gap", "gap_of", "lambda", "lambda_max",
)  # fmt: skip


@dataclass(frozen=True)
class RankedFeature:
    """`effect` is the weight times the deviation: how far one deviation moves the score."""

    feature: int
    name: str | None
    weight: float
    deviation: float | None
    effect: float | None


@dataclass(frozen=True)
class OutputSummary:
    """`label` is the class that a high score speaks for, or None for regression."""

    label: float | str | None
    intercept: float
    n_nonzero: int
    strongest: list[RankedFeature]


@dataclass(frozen=True)
class ModelSummary:
    """Features are `ranked_by` the size of their `effect` or, if that is unknown, `weight`."""

    problem: dict[str, Any]
    classes: list[float | str] | None
    certificate: dict[str, Any]
    ranked_by: str
    outputs: list[OutputSummary]

    def as_dict(self) -> dict[str, Any]:
        """Return the summary as strict JSON holds it: a figure that is not finite is None."""
        summary = asdict(self)
        summary["outputs"] = [{"class": each.pop("label")} | each for each in summary["outputs"]]
        return {key: _finite(value) for key, value in summary.items()}


def summarise(model: Model, top: int) -> ModelSummary:
    """Return a model's summary, with up to `top` features for each output."""
    # Weights apply to raw values, so they compare only once each is scaled to its feature.
    is_scaled = all(each.deviations is not None for each in model.outputs if len(each.features))
    classes: list[float | str] | None = None if model.classes is None else list(model.classes)
    labels = [None] if classes is None else classes[-len(model.outputs) :]
    outputs = [
        OutputSummary(
            label,
            output.intercept,
            int(np.count_nonzero(output.weights)),
            _strongest(output, output.deviations if is_scaled else None, top),
        )
        for label, output in zip(labels, model.outputs, strict=True)
    ]
    report = model.report.as_dict()
    certificate = {key: report[key] for key in _CERTIFICATE if key in report}
    ranked_by = "effect" if is_scaled else "weight"
    return ModelSummary(model.problem, classes, certificate, ranked_by, outputs)


def _strongest(output: Output, deviations: Array | None, top: int) -> list[RankedFeature]:
    weights = output.weights
    with np.errstate(over="ignore", invalid="ignore"):
        effects = weights if deviations is None else weights * deviations
    order = np.lexsort((-np.abs(weights), -np.abs(effects)))  # Ties go to the lower id.
    return [
        RankedFeature(
            feature=int(output.features[k]),
            name=None if output.names is None else output.names[k],
            weight=float(weights[k]),
            deviation=None if deviations is None else float(deviations[k]),
            effect=None if deviations is None else float(effects[k]),
        )
        for k in order[weights[order] != 0][:top].tolist()
    ]


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
