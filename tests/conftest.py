"""Settings for the whole suite, and the command line as a fixture."""

import json
import os
from collections import Counter
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from blitz_ooc.cli.run import run
from tests import s3_guard

# No deadline: a first example pays for compiling kernels.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    patch = pytest.MonkeyPatch()
    config.add_cleanup(patch.undo)
    s3_guard.install(patch)


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", ())
    files = Counter(each.location[0] for each in skipped if "../shared" in str(each.longrepr))
    if files:
        terminalreporter.section("skipped, because ../shared is missing; see CONTRIBUTING.md")
        for name, count in sorted(files.items()):
            terminalreporter.line(f"{count:4} in {name}")


@dataclass(frozen=True)
class Outcome:
    """How a command ended."""

    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def blitz(tmp_path, monkeypatch, capfd):
    """Return a function that runs a command line in this process, in an empty folder.

    It fails the test if the command meets a bug, or if it exits with another than a given `status`.
    """
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("BLITZ_OOC_")]:
        monkeypatch.delenv(name)

    def command(*arguments, status=None):
        capfd.readouterr()
        outcome = Outcome(run([str(argument) for argument in arguments]), *capfd.readouterr())
        assert "This is a bug" not in outcome.err
        assert status in (None, outcome.status), outcome.err
        return outcome

    return command


def pytest_make_parametrize_id(val, argname):
    """Keep packed bytes out of a test's name: they hold a time, on which workers would differ."""
    return argname if isinstance(val, bytes) and not val.isascii() else None
