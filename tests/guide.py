"""Adds the files of CONTRIBUTING.md to the package. As a pytest plugin, it does so for a run."""

import importlib
import re
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

PAGE = Path(__file__).parents[1] / "CONTRIBUTING.md"
FILES = dict(re.findall(r"^```python\n# (\S+)\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S))


@contextmanager
def added(files=FILES):
    """Within this context, each package seems to have its file."""
    with ExitStack() as stack:
        for name, text in files.items():
            folder, path = stack.enter_context(tempfile.TemporaryDirectory()), Path(name)
            Path(folder, path.name).write_text(text, "utf-8")
            package = importlib.import_module(".".join(path.parent.parts))
            stack.enter_context(mock.patch.object(package, "__path__", [*package.__path__, folder]))
            stack.callback(sys.modules.pop, f"{package.__name__}.{path.stem}", None)
        yield


def pytest_configure(config):
    stack = ExitStack()
    config.add_cleanup(stack.close)
    stack.enter_context(added())
