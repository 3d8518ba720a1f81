"""A name stays text: in a picture, in a log, in an error and on a terminal."""

import csv
import io
import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

import blitz_ooc
from tests.models import model_of

CLEARING = "a\x1b[2J\x07\x9b\u202e\rb"
SHOWN = r"a\x1b[2J\x07\x9b\u202e\rb"


def is_safe(text):
    return text.replace("\n", "").isprintable()


@pytest.mark.parametrize("fonts", ["path", "none"])
def test_a_plot_shows_every_name_as_text_in_valid_xml(blitz, fonts):
    names = {CLEARING: SHOWN, "c\0\uffff\nd": r"c\x00\uffff\nd"}
    names |= {name: name for name in (r"$\frac$", "$5 to $9", "_<b>&", "größe")}
    X = np.random.default_rng(0).normal(size=(50, len(names)))
    blitz_ooc.convert((pd.DataFrame(X, columns=list(names)), X.sum(axis=1)), "store.zarr").close()
    with matplotlib.rc_context({"svg.fonttype": fonts}):
        drawn = blitz("path", "--n-lambdas", 2, "--plot", "path.svg", status=0)
    texts = {text.strip() for text in ElementTree.parse("path.svg").getroot().itertext()}
    assert fonts == "path" or texts >= set(names.values())
    assert is_safe(drawn.err)


def test_logs_errors_and_results_show_escapes(blitz):
    Path("table.csv").write_text(f"y,{CLEARING[:-2]}\n0,oops\n" + "1,2\n0,1\n" * 9, "utf-8")
    Path("odd.toml").write_text('["a\\u001b[2J\\nb"]')
    blitz("convert", "table.csv", CLEARING, "--label-column", "y", "--skip-bad-rows", status=0)
    for words, shown in [
        (("convert", "table.csv", "s", "--label-column", "y"), SHOWN[:-3]),
        (("convert", CLEARING + "\n.svm", "s"), SHOWN + r"\n.svm"),
        (("fit", CLEARING, "-o", CLEARING + ".json"), SHOWN),
        (("verify", CLEARING), SHOWN),
        (("fit", CLEARING + "x"), SHOWN),
        (("fit", "--config", "odd.toml"), r"[a\x1b[2J\nb]"),
    ]:
        outcome = blitz(*words)
        assert shown in outcome.out + outcome.err
        assert is_safe(outcome.out + outcome.err)


def test_an_export_shows_escapes_on_a_terminal_and_keeps_the_name_in_a_pipe(blitz, monkeypatch):
    model_of([2], 1, names=[CLEARING]).save("model.json")

    def exported(is_terminal):
        screen = io.TextIOWrapper(io.BytesIO())
        screen.isatty = lambda: is_terminal
        monkeypatch.setattr(sys, "stdout", screen)
        blitz("export", "model.json", "--format", "csv", status=0)
        return list(csv.reader(io.StringIO(screen.buffer.getvalue().decode(), newline="")))

    assert exported(False)[-1] == ["0", CLEARING, "2.0"]
    assert exported(True)[-1] == ["0", SHOWN, "2.0"]
