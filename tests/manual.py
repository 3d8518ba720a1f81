"""The pages of the manual, and a way to run their examples."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
_NUMBER = re.compile(r"(?<![\w=.])-?\d[\d,]*\.?\d*(?:e[+-]\d+)?(?![\w=])")


def blocks(page, *languages):
    """Return the language and the text of each fenced block in one of these languages."""
    found = re.findall(r"^```(\w+)\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.M | re.S)
    return [block for block in found if block[0] in languages]


def commands(language, text):
    """Yield each command of a block, with the lines that it is shown to print."""
    lines = text.replace("\\\n", "").splitlines()
    if language == "sh":
        yield from ((line, []) for line in lines if line)
        return
    for part in "\n".join(["", *lines]).split("\n$ ")[1:]:
        command, *shown = part.split("\n")
        yield command, [line for line in shown if line != "..."]


def assert_shows(output, shown):
    """The shown lines are among the printed ones, in order. Their numbers may be off by 2 %."""
    printed = map(_parts, output.splitlines())
    for line in shown:
        words, numbers = _parts(line)
        expected = words, pytest.approx(numbers, rel=0.02, abs=0.01)
        assert expected in printed, f"{line!r} is not in:\n{output}"


def _parts(line):
    line = re.sub(r",(?!\d{3}\b)", " ", line)  # Between cells, and not within a number.
    numbers = [float(each.replace(",", "")) for each in _NUMBER.findall(line)]
    return _NUMBER.sub("#", line).split(), numbers
