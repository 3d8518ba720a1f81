"""`help`, `inspect` and editors show every keyword."""

import inspect
import pydoc
import subprocess
import sys
from dataclasses import fields

import pytest

import blitz_ooc
from blitz_ooc.cli.catalogue import COMMANDS
from blitz_ooc.declaration import flag_of
from tools.generate.stub import STUB

FUNCTIONS = {"path": "fit_path", "cv": "cross_validate"}


@pytest.mark.parametrize("name", [name for name in COMMANDS if fields(COMMANDS[name].options)])
def test_a_function_shows_each_option_of_its_command(name):
    function = getattr(blitz_ooc, FUNCTIONS.get(name, name))
    parameters, text = inspect.signature(function).parameters, pydoc.render_doc(function)
    for option in fields(COMMANDS[name].options):
        assert parameters[option.name].default == option.default
        assert parameters[option.name].annotation != "Any"
        assert f" {option.name}: {option.metadata['help'][:12]}" in text


def test_a_type_checker_knows_the_keywords(tmp_path):
    pytest.importorskip("mypy")
    (program := tmp_path / "program.py").write_text(
        "import blitz_ooc\n"
        "blitz_ooc.fit('store', lambda_ratio=0.1, bounds='bounds.txt', mem='1GB')\n"
        "blitz_ooc.fit('store', lamda_ratio=0.1)\n"
        "blitz_ooc.convert('rows.csv', 'store', ngrams='two')\n"
    )
    flags = ["--follow-imports=skip", "--no-incremental", "--config-file=", "--cache-dir=/dev/null"]
    command = [sys.executable, "-m", "mypy", *flags, program, STUB]
    lines = subprocess.run(command, capture_output=True, text=True).stdout.splitlines()
    faults = [line.partition("program.py:")[2] for line in lines if ": error:" in line]
    assert [fault[0] for fault in faults] == ["3", "4"], lines


def test_a_commands_help_has_each_flag_once_under_a_heading(blitz):
    text = blitz("fit", "--help", status=0).out
    sections = dict(part.split(":\n", 1) for part in text.split("\n\n") if ":\n  -" in part)
    assert {"Loss", "Penalty", "Stopping", "Resources", "Output"} <= set(sections)
    assert "--mem" in sections["Resources"] and "--tol" in sections["Stopping"]
    for name in COMMANDS["fit"].declared:
        assert text.replace("-o, ", "").count(f"\n  {flag_of(name)} ") == 1, name
