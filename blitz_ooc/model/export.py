"""A model in the formats of other tools."""

import csv
import io
import itertools
import os
from collections.abc import Iterator
from typing import BinaryIO

from blitz_ooc.errors import ModelError, OptionError
from blitz_ooc.model.linear import Model, as_model
from blitz_ooc.options import EXPORT_FORMATS
from blitz_ooc.runtime.files import write_atomically
from blitz_ooc.runtime.log import log

_LARGEST_INT = 2**31 - 1
_LINES_AT_ONCE = 2**12
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def export(
    model: Model | str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    format: str = "liblinear",
    shift_ids: bool = False,
) -> None:
    """Write a model, or a model file, as LIBLINEAR's model file or as a `csv` table of weights.

    `shift_ids` adds 1 to every feature id, for a tool that counts from 1.
    """
    with write_atomically(output) as file:
        write_export(as_model(model), format, file, shift_ids)


def write_export(model: Model, format: str, file: BinaryIO, shift_ids: bool = False) -> None:
    """Write the model to an open file. A refusal comes before the first byte."""
    if format not in EXPORT_FORMATS:
        raise OptionError(f"--format must be one of {', '.join(EXPORT_FORMATS)}, not {format!r}")
    shift = 1 if shift_ids else 0
    for text in _liblinear(model, shift) if format == "liblinear" else _csv(model, shift):
        file.write(text.encode(errors="backslashreplace"))
    if model.has_offsets:
        log.warning("the model was fitted with offsets; add each row's to its score")
    if shift_ids:
        log.info("added 1 to every feature id; number the data for this export in the same way")


def _liblinear(model: Model, shift: int) -> Iterator[str]:
    last_id = model.max_feature_id + shift
    _require_liblinear_can_hold(model, last_id)
    if not shift and any(0 in output.features[:1] for output in model.outputs):
        raise ModelError(
            "LIBLINEAR cannot hold this model: it has a weight for feature id 0, and LIBLINEAR "
            "counts from 1; give --shift-ids to add 1 to every id, or use --format csv"
        )
    has_bias = any(output.intercept for output in model.outputs)
    yield f"solver_type {_solver_type(model)}\nnr_class {len(model.classes or (0, 1))}\n"
    if model.classes is not None:  # With two classes, its positive score means the first.
        labels = model.classes[::-1] if len(model.classes) == 2 else model.classes
        yield f"label {' '.join(map(str, labels))}\n"
    yield f"nr_feature {last_id}\nbias {1 if has_bias else -1}\nw\n"

    lines: dict[int, list[str]] = {}
    zeros = ["0"] * len(model.outputs)
    for column, output in enumerate(model.outputs):
        for feature, weight in zip(output.features.tolist(), output.weights.tolist(), strict=True):
            lines.setdefault(feature + shift, zeros.copy())[column] = repr(weight)
    empty, written = " ".join(zeros) + "\n", 0
    for feature in [*sorted(lines), last_id + 1]:
        for start in range(written + 1, feature, _LINES_AT_ONCE):
            yield empty * min(feature - start, _LINES_AT_ONCE)
        if feature in lines:
            yield " ".join(lines[feature]) + "\n"
        written = feature
    if has_bias:
        yield " ".join(repr(output.intercept) for output in model.outputs) + "\n"


def _require_liblinear_can_hold(model: Model, last_id: int) -> None:
    if lack := _beyond_liblinear(model):
        raise ModelError(f"LIBLINEAR cannot hold this model: {lack}; use --format csv")
    if model.has_hashed_features or model.has_text_labels:
        raise ModelError(
            "LIBLINEAR cannot hold this model: it has a table's levels or text labels, and "
            "LIBLINEAR has only numbers; use --format csv"
        )
    if (last_id + 1) * len(model.outputs) > _LARGEST_INT:
        reason = (
            f"its feature ids reach {last_id}, and LIBLINEAR keeps a weight for "
            "every id and class in one array of fewer than 2^31"
        )
    elif odd := [c for c in model.classes or () if c != int(c) or abs(c) > _LARGEST_INT]:
        reason = f"it has the label {odd[0]}, and LIBLINEAR's labels are 32-bit integers"
    else:
        return
    raise ModelError(
        f"LIBLINEAR cannot hold this model: {reason}; renumber the data and fit again, "
        "or use --format csv"
    )


def _beyond_liblinear(model: Model) -> str | None:
    """Say why LIBLINEAR would predict something else from the same weights, if it would."""
    loss = model.problem["loss"]
    if model.loss.couples_classes:
        return f"its {loss} loss joins the classes in a softmax, and LIBLINEAR has none"
    if model.has_link:
        return f"its {loss} loss predicts a function of the score, and LIBLINEAR only the score"
    return "it was fitted with offsets, and LIBLINEAR has none" if model.has_offsets else None


def _solver_type(model: Model) -> str:
    """Return the nearest solver. It decides only whether scores are log-odds, labels or values."""
    penalty = "L2R" if model.problem.get("l1_ratio") == 0 else "L1R"
    if model.classes is None:
        return "L2R_L2LOSS_SVR"
    return str(model.loss.liblinear_solver.format(penalty=penalty))


def _csv(model: Model, shift: int) -> Iterator[str]:
    has_names = all(output.names is not None for output in model.outputs)
    columns = ["class"] * (len(model.outputs) > 1) + ["feature"] + ["name"] * has_names + ["weight"]
    labels = model.classes if model.classes and len(model.outputs) > 1 else [0]
    text = io.StringIO()
    table = csv.DictWriter(text, columns, extrasaction="ignore")
    table.writeheader()
    for label, output in zip(labels, model.outputs, strict=True):
        label = as_text(label) if isinstance(label, str) else label
        table.writerow({"class": label, "feature": "intercept", "weight": output.intercept})
        names = map(as_text, output.names or itertools.repeat(""))
        table.writerows(
            {"class": label, "feature": int(feature) + shift, "name": name, "weight": float(weight)}
            for feature, weight, name in zip(output.features, output.weights, names, strict=False)
        )
    yield text.getvalue()


def as_text(name: str) -> str:
    """Keep a spreadsheet from running a name, or a cell, as a formula."""
    is_formula = name.lstrip().startswith(_FORMULA_STARTS) or name.startswith(("\t", "\r", "\n"))
    return "'" + name if is_formula else name
