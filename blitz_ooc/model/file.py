"""The model file: one JSON object, checked in full when it is read."""

import json
import os
import sys
from collections.abc import Iterable
from dataclasses import fields
from itertools import repeat
from typing import Any, NoReturn, get_args

from blitz_ooc.encoding import FIRST_HASHED_ID, Encoding
from blitz_ooc.errors import ModelError
from blitz_ooc.model.report import Report
from blitz_ooc.model.text import FORMAT, not_a_model, read_text
from blitz_ooc.options import LOSSES
from blitz_ooc.runtime.files import write_atomically
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.traits import are_event_values

VERSION = 3  # The newest. A model has the oldest that can represent it.
_LARGEST_ID = 2**64 - 1


def write_document(path: str | os.PathLike[str], document: dict[str, Any], version: int) -> None:
    """Write a model's parts atomically, a key a line."""
    document = {"format": FORMAT, "version": version} | document
    try:
        lines = [
            f'  "{key}": {json.dumps(value, allow_nan=False, default=lambda array: array.tolist())}'
            for key, value in document.items()
        ]
    except ValueError as error:
        raise ModelError(f"{path} was not written: a number in the model is not finite") from error
    with write_atomically(path) as file:
        file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_document(path: str | os.PathLike[str], budget: Budget) -> dict[str, Any]:
    """Return the checked parts of a model file, with `report` and `encoding` as objects."""
    document = _parse(path, budget)
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise ModelError(
            f"{path} has model format version {version}, and this blitz-ooc reads up to "
            f"version {VERSION}; upgrade blitz-ooc"
        )
    try:
        _require(type(version) is int and version >= 1, "version", f"from 1 to {VERSION}")
        _check_parts(document)
        report, encoding = _read_report(document.get("report", {})), _read_encoding(document)
        return document | {"report": report, "encoding": encoding}
    except ModelError as error:
        raise ModelError(f"{path} is damaged: {error}; restore it or fit again") from None


def _parse(path: str | os.PathLike[str], budget: Budget) -> dict[str, Any]:
    try:
        document = json.loads(read_text(path, budget), parse_constant=_refuse_constant)
    except ModelError:
        raise
    except (ValueError, RecursionError) as error:
        raise ModelError(
            f"{path} is damaged: it is not valid JSON ({error}); restore it or fit again"
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise not_a_model(path)
    return document


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"it holds {name}")


def _require(condition: bool, key: str, expected: str) -> None:
    if not condition:
        raise ModelError(f"'{key}' must be {expected}")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= sys.float_info.max


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_id(value: Any) -> bool:
    return type(value) is int and 0 <= value <= _LARGEST_ID


def _is_list_of(values: Any, is_item: Any) -> bool:
    return isinstance(values, list) and all(map(is_item, values))


def _ascends(values: list[Any]) -> bool:
    return all(values[k - 1] < values[k] for k in range(1, len(values)))


def _check_parts(document: dict[str, Any]) -> None:
    problem, classes, outputs = (document.get(key) for key in ("problem", "classes", "outputs"))
    loss: Any = problem.get("loss") if isinstance(problem, dict) else None
    _require(loss in LOSSES, "problem.loss", f"one of {', '.join(LOSSES)}")
    if LOSSES[loss].classifies or classes is not None:
        are_texts = document["version"] > 1 and _is_list_of(classes, _is_text)
        classes = classes if are_texts or _is_list_of(classes, _is_number) else None
        is_valid = classes is not None and len(classes) >= 2 and _ascends(classes)
        _require(is_valid, "classes", "two or more ascending numbers or texts")
    _check_traits(document["problem"])
    _require(_is_id(document.get("max_feature_id")), "max_feature_id", "a feature id")
    _require(isinstance(document.get("provenance", {}), dict), "provenance", "an object")
    near = document.get("runners_up", [])
    _require(_is_list_of(near, _is_id) and _ascends(near), "runners_up", "ascending ids")
    count = len(classes) if classes and (len(classes) > 2 or LOSSES[loss].couples_classes) else 1
    is_valid = _is_list_of(outputs, lambda output: isinstance(output, dict))
    _require(is_valid and len(document["outputs"]) == count, "outputs", f"{count} object(s)")
    for index, output in enumerate(document["outputs"]):
        _check_output(output, f"outputs[{index}]", document["max_feature_id"])


def _check_traits(problem: dict[str, Any]) -> None:
    _require(type(problem.get("offsets", False)) is bool, "problem.offsets", "true or false")
    events = problem.get("events", [0, 1])
    is_valid = are_event_values(events) and len(events) == 2 and _ascends(events)
    is_valid = is_valid and (_is_list_of(events, _is_text) or _is_list_of(events, _is_number))
    _require(is_valid, "problem.events", "two ascending numbers or texts")


def _check_output(output: dict[str, Any], key: str, max_feature_id: int) -> None:
    features: Any = output.get("features")
    _require(_is_number(output.get("intercept")), f"{key}.intercept", "a finite number")
    _require(
        _is_list_of(features, _is_id)
        and _ascends(features)
        and max(features, default=0) <= max_feature_id,
        f"{key}.features",
        "ascending ids up to max_feature_id",
    )
    _require(
        _is_list_of(output.get("weights"), _is_number) and len(output["weights"]) == len(features),
        f"{key}.weights",
        "one finite number for each feature",
    )
    if (names := output.get("names")) is not None:
        _require(
            _is_list_of(names, _is_text) and len(names) == len(features),
            f"{key}.names",
            "one string for each feature",
        )
    if (deviations := output.get("deviations")) is not None:
        _require(
            _is_list_of(deviations, _is_number) and len(deviations) == len(features),
            f"{key}.deviations",
            "one finite number for each feature",
        )


def _read_encoding(document: dict[str, Any]) -> Encoding | None:
    texts = tuple(filter(_is_text, document.get("classes") or ())) or None
    if document.get("encoding") is None and document["version"] != 2 and not texts:
        return None
    try:
        encoding = Encoding.from_dict(document.get("encoding"))
    except ValueError:
        raise ModelError("'encoding' must describe the table's columns") from None
    _require(encoding.classes == texts, "encoding.classes", "the model's classes, if they are text")
    columns = {column.id: column.name for column in encoding.columns}
    is_whole = all(
        feature >= FIRST_HASHED_ID or columns.get(feature) == name
        for output in document["outputs"]
        for feature, name in _named_features(output)
    )
    # Version 1 is whole without it, so a tool may have changed the features and not the encoding.
    _require(is_whole or document["version"] == 1, "encoding.columns", "those of the features")
    return encoding if is_whole else None


def _named_features(output: dict[str, Any]) -> Iterable[tuple[int, str]]:
    return zip(output["features"], output.get("names") or repeat(""), strict=False)


def _read_report(figures: Any) -> Report:
    _require(isinstance(figures, dict), "report", "an object")
    known = {}
    for field in fields(Report):
        key = field.name.rstrip("_")
        if (value := figures.get(key)) is not None:
            kind = (get_args(field.type) or (field.type,))[0]
            is_valid = _is_number(value) if kind is float else type(value) is kind
            _require(is_valid, f"report.{key}", f"of type {kind.__name__}")
            known[field.name] = value
    return Report(**known)
