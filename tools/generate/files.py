"""The files that are generated, wholly or between two marks."""

import re
from pathlib import Path

from tools.generate import flags, stub, support

REFERENCE = Path(__file__).resolve().parents[2] / "docs" / "reference"
_BEGIN, _END = "<!-- Written by `make generate`. -->", "<!-- End of what is generated. -->"


def generated() -> dict[Path, str]:
    """Return what each file is to hold."""
    tables = {
        REFERENCE / "commands.md": flags.tables(),
        REFERENCE / "objective.md": support.table(),
    }
    pages = {path: _filled(path.read_text("utf-8"), text) for path, text in tables.items()}
    return pages | {stub.STUB: stub.stub()}


def _filled(page: str, text: str) -> str:
    before, _, after = re.split(f"{re.escape(_BEGIN)}|{re.escape(_END)}", page)
    return f"{before}{_BEGIN}\n\n{text}\n\n{_END}{after}"
