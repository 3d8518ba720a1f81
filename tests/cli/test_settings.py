"""Flags overrule variables, which overrule the config file; a slip anywhere is named."""

from pathlib import Path

import pytest

from blitz_ooc.cli.catalogue import COMMANDS
from blitz_ooc.cli.settings import resolve

pytestmark = pytest.mark.usefixtures("blitz")

CONFIG = '# Größe\n[fit]\nmem = "1GB"\nlambda-ratio = 0.05\nno_intercept = true\n'
SETTINGS = {"mem": "1GB", "lambda_ratio": 0.05, "intercept": False}


def keywords(command="fit", config=None, **flags):
    return resolve(COMMANDS[command], flags, config)[0]


def test_each_layer_overrules_the_one_before(monkeypatch):
    Path("blitz-ooc.toml").write_text(CONFIG, "utf-8")
    assert keywords() == SETTINGS
    assert keywords("cv") == {}
    monkeypatch.setenv("BLITZ_OOC_MEM", "2GB")
    assert keywords()["mem"] == keywords("cv")["mem"] == "2GB"
    monkeypatch.setenv("BLITZ_OOC_FIT_MEM", "3GB")
    assert (keywords()["mem"], keywords("cv")["mem"]) == ("3GB", "2GB")
    assert keywords(mem="4GB", intercept=True) == SETTINGS | {"mem": "4GB", "intercept": True}


def test_a_flag_overrules_its_alternative_in_the_file():
    Path("blitz-ooc.toml").write_text(CONFIG, "utf-8")
    assert keywords(lambda_="3") == {"mem": "1GB", "lambda_": 3.0, "intercept": False}


def test_a_named_file_replaces_the_default_one(monkeypatch):
    for seed, name in enumerate(["blitz-ooc.toml", "variable.toml", "flag.toml"]):
        Path(name).write_text(f"[fit]\nseed = {seed}")
    monkeypatch.setenv("BLITZ_OOC_CONFIG", "variable.toml")
    assert (keywords(), keywords(config="flag.toml")) == ({"seed": 1}, {"seed": 2})


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_a_file_is_read_as_editors_save_it(encoding, line_end):
    Path("blitz-ooc.toml").write_bytes(("\ufeff" + CONFIG.replace("\n", line_end)).encode(encoding))
    assert keywords() == SETTINGS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            b"[fit]\nlamda-ratio = 1",
            "[fit]: unknown key 'lamda-ratio'; did you mean 'lambda-ratio'?",
        ),
        (b"[cv]\nfold = 3", "[cv]: unknown key 'fold'; did you mean 'folds'?"),
        (b"[fitt]\ntol = 1", "unknown table [fitt]; did you mean 'fit'?"),
        (b'mem = "1GB"', "'mem' must stand in a command's table"),
        (b"[fit]\nmem = 1GB", "line 2: 'mem = 1GB' is not valid TOML"),
        (b"[fit]\ntol = 0,5", "decimal point"),
        (b'[fit]\ntol = "0,5"', "--tol must be a finite number, not '0,5'"),
        (b"[fit]\nseed = [1]", "--seed must be a whole number"),
        (b"[fit]\nintercept = true\nno-intercept = true", "--intercept is set twice"),
        ("[fit]\nmem = “1GB”".encode(), "straight quotes"),
        (b"My settings\n[fit]", "line 1: 'My settings' is not valid TOML"),
        ('[fit]\ntrace = "größe"'.encode("cp1252"), "line 2: the encoding is not UTF-8"),
        ("[fit]".encode("utf-16-le"), "UTF-16 with no byte-order mark"),
    ],
)
def test_a_slip_in_the_file_is_named(blitz, content, message):
    Path("blitz-ooc.toml").write_bytes(content)
    error = blitz("fit", status=2).err
    assert error.startswith("blitz-ooc: error: blitz-ooc.toml")
    assert message in error


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("BLITZ_OOC_THREAD", "2", "did you mean 'BLITZ_OOC_THREADS'?"),
        ("BLITZ_OOC_TOL", "small", "BLITZ_OOC_TOL: --tol must be a finite number"),
        ("BLITZ_OOC_QUIET", "maybe", "BLITZ_OOC_QUIET: --quiet must be true or false"),
        ("BLITZ_OOC_CONFIG", "absent.toml", "cannot read the config file absent.toml"),
    ],
)
def test_a_slip_in_a_variable_is_named(blitz, monkeypatch, name, value, message):
    monkeypatch.setenv(name, value)
    assert message in blitz("fit", status=2).err
