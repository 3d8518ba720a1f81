"""A large file in the place of a small one is refused at once, and a large model still opens."""

import json
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from blitz_ooc import BudgetError, Model, ModelError, Report, load_model
from blitz_ooc.model import Output
from blitz_ooc.runtime.memory import MB
from tests.cli.measuring import measured
from tests.models import FORMAT_1

SIGNED = b'{"format": "blitz-ooc-model", "version": 1, "outputs": ['


def write_large(name, start, repeated, size):
    """Write 3 MB of content. The rest is a hole, which takes no disk but as much memory to read."""
    Path(name).write_bytes(start + repeated * (3 * MB // len(repeated)))
    os.truncate(name, size)


def large_model(n_weights, names=False):
    random = np.random.default_rng(0)
    ids = np.unique(random.integers(0, 2**64 - 1, 4 * n_weights, np.uint64))
    texts = [f'[a, "b\\": {k}' for k in range(n_weights)] if names else None
    output = Output(1, ids[:n_weights], random.normal(size=n_weights), texts)
    return Model({"loss": "squared"}, None, ids[-1], [output], Report(), {}, ids[n_weights:])


@pytest.mark.parametrize(
    ("command", "start", "status", "message"),
    [
        ("predict big train.svm", b'{"rows": [', 1, "big is not a blitz-ooc model"),
        ("evaluate big train.svm", SIGNED, 4, "too small to read big"),
        ("fit --warm-start big", SIGNED, 4, "too small to read big"),
        ("fit --config big", b"a = [", 2, "too large to be a config file"),
    ],
)
def test_the_process_stays_within_its_budget(blitz, rows, command, start, status, message):
    write_large("big", start, b"[1], ", 1000 * MB)
    assert message in blitz(*command.split(), "--mem", "300MB", status=status).err
    done, _, peak = measured(*command.split(), "--mem", "300MB")
    assert done.returncode == status, done.stderr
    assert peak < 300 * MB


def test_a_large_file_of_other_json_is_refused_whatever_the_budget(tmp_path):
    write_large(tmp_path / "big", b"", b'{"text": "good", "label": 1}\n', 50 * MB)
    with pytest.raises(ModelError, match="is not a blitz-ooc model"):
        load_model(tmp_path / "big")


@pytest.mark.parametrize("item", [b"[], ", b'{"a": 1.5}, ', b'"ab", ', b"1.5,"])
def test_a_short_text_of_many_objects_is_refused(tmp_path, item):
    write_large(tmp_path / "big", SIGNED, item, 3 * MB)
    with pytest.raises(BudgetError, match="too small to read"):
        load_model(tmp_path / "big", mem="20MB")


@pytest.mark.parametrize("names", [False, True])
def test_a_model_opens_in_little_more_than_it_takes_and_in_no_less(tmp_path, names):
    large_model(60_000, names).save(tmp_path / "model.json")
    tracemalloc.start()
    try:
        load_model(tmp_path / "model.json")
        taken = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(load_model(tmp_path / "model.json", int(1.4 * taken)).runners_up) == 180_000
    with pytest.raises(BudgetError):
        load_model(tmp_path / "model.json", taken - MB)


def test_the_budget_that_a_refusal_names_is_enough_to_predict(blitz, rows):
    large_model(60_000).save("model.json")
    refusal = blitz("predict", "model.json", "train.svm", "--mem", "130MB", status=4).err
    assert "too small to read model.json" in refusal
    predicted = blitz("predict", "model.json", "train.svm", "--mem", refusal.split()[-1], status=0)
    assert predicted.out == "1.0\n" * 200


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_a_large_model_that_another_tool_has_saved_again_opens(tmp_path, encoding):
    document = json.loads(FORMAT_1.read_text()) | {"runners_up": list(range(120_000)), "by": "Zoë"}
    text = json.dumps(document, sort_keys=True, indent=2, ensure_ascii=False)
    (tmp_path / "model.json").write_text(text, encoding)
    assert load_model(tmp_path / "model.json").runners_up[-1] == 119_999


def test_a_long_list_of_pairs_is_no_file_of_penalty_factors(blitz, rows):
    write_large("edges.txt", b"", b"12 34\n", 1000 * MB)
    refusal = blitz("fit", "--penalty-factors", "edges.txt", "--mem", "400MB", status=4)
    assert "too small to read edges.txt" in refusal.err
