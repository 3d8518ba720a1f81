"""The command names an option by its flag, and Python by its keyword."""

import ast
import logging
import pickle
import re
from pathlib import Path

import pytest

import blitz_ooc
from blitz_ooc.keywords import in_keywords
from blitz_ooc.runtime.log import log
from tests.models import labelled_rows


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("give --l1-ratio 0 and --lambda", "give l1_ratio=0 and lambda_"),
        ("the least is --mem 264MB.", "the least is mem='264MB'."),
        ("without --penalty mcp or scad", "without penalty='mcp' or 'scad'"),
        ("give --no-header or, if so, --header", "give header=False or, if so, header=True"),
        ("a table's --offsets FILE, or --text", "a table's offsets=FILE, or `text`"),
        ("--loss cox or nothing", "loss='cox' or nothing"),
    ],
)
def test_flags_become_keywords(message, expected):
    assert in_keywords(message) == expected


@pytest.mark.parametrize(
    "message",
    [
        "the cell 'a --mem 1GB' is no number",
        'the cell "it\'s --tol 1" is no number',
        "runs/--mem/a.csv, line 1",
        "--text.csv, line 1",
        "the workers' --memory-limit",
    ],
)
def test_the_users_text_and_other_tools_flags_stay(message):
    assert in_keywords(message) == message


def test_every_flag_in_a_message_of_the_library_has_a_keyword():
    package, left = Path(blitz_ooc.__file__).parent, set()
    for path in package.rglob("*.py"):
        if path.relative_to(package).parts[0] not in ("cli", "keywords.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    flags = re.findall(r"(?<![\w`-])--[a-z][a-z\d-]*\w", node.value)
                    left |= {flag for flag in flags if in_keywords(flag) == flag}
    assert left == {"--memory-limit"}


def test_an_error_has_both_wordings_even_from_another_process():
    with pytest.raises(blitz_ooc.BudgetError) as refusal:
        blitz_ooc.fit(labelled_rows(), mem="2MB")
    error = pickle.loads(pickle.dumps(refusal.value))
    assert str(error).startswith("mem='2MB' is too small") and "--" not in repr(error)
    assert error.in_flags.startswith("--mem 2MB is too small")


def test_a_log_record_names_keywords(caplog):
    with caplog.at_level(logging.WARNING):
        log.warning("%s%% is over --tol", 5)
    assert caplog.messages == ["5% is over tol"]


@pytest.mark.parametrize(("mem", "is_bare"), [("400", True), ("1.5", True), ("2000000", False)])
def test_the_command_names_flags_and_a_missing_unit(blitz, mem, is_bare):
    blitz_ooc.convert(labelled_rows(), "store.zarr").close()
    message = blitz("fit", "--mem", mem, status=4).err
    assert (f"the unit is missing in --mem {mem}, as in {mem}MB" in message) == is_bare
    assert "the least that works is --mem " in message
