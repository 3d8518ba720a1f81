"""The text of blitz_ooc/__init__.pyi, in which editors and type checkers find every keyword."""

import inspect
import subprocess
import sys
import textwrap
from pathlib import Path

import blitz_ooc

STUB = Path(blitz_ooc.__file__).with_suffix(".pyi")
HEAD = """# Written by `make generate` from the declarations in options/. Do not edit.

from collections.abc import Generator, Sequence
from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from blitz_ooc.api.predict import ModelOrPath
from blitz_ooc.api.store import StoreInfo
from blitz_ooc.model.metrics import Metrics
from blitz_ooc.progress import Listener, StageListener
from blitz_ooc.store.backends.locate import Location
from blitz_ooc.store.verify import Verification
from blitz_ooc.store.write.transaction import WriteReport
from blitz_ooc.version import __version__
"""


def stub():
    imports, functions = [], []
    for name in blitz_ooc.__all__:
        member = getattr(blitz_ooc, name)
        if inspect.isfunction(member) and hasattr(member, "__signature__"):
            functions.append(definition(member))
        elif name != "__version__":
            imports.append(f"from {member.__module__} import {name}")
    text = "\n".join([HEAD, *imports, f"__all__ = {blitz_ooc.__all__}", *functions])
    for step in (("check", "--fix-only"), ("format",)):
        command = [sys.executable, "-m", "ruff", *step, "--quiet", "--stdin-filename", STUB, "-"]
        text = subprocess.check_output(command, input=text, encoding="utf-8")
    return text


def definition(function):
    signature, parameters = inspect.signature(function), []
    for each in signature.parameters.values():
        if each.kind == each.KEYWORD_ONLY and "*" not in parameters:
            parameters.append("*")
        default = "" if each.default is each.empty else f" = {each.default!r}"
        parameters.append(f"{each.name}: {each.annotation}{default}")
    summary = textwrap.indent(f'"""{function.__doc__.splitlines()[0]}"""', "    ")
    head = f"def {function.__name__}({', '.join(parameters)}) -> {signature.return_annotation}:"
    return f"{head}\n{summary}"
