"""Running the command in a process of its own, whose peak memory is read from outside."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
# A child's peak starts at its parent's, so a small process stands between.
_MEASURE = """
import resource, subprocess, sys
status = subprocess.call([sys.executable, "-m", "blitz_ooc", *sys.argv[1:]])
unit = 1 if sys.platform == "darwin" else 1024
print(unit * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def measured(*arguments):
    """Return the finished process, what the command printed, and its peak bytes."""
    done = subprocess.run(
        [sys.executable, "-c", _MEASURE, *arguments],
        capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT)},
    )  # fmt: skip
    printed, _, peak = done.stdout.strip().rpartition("\n")
    return done, printed, int(peak)


def within(megabytes, *arguments):
    """Return the report, or the megabytes that a refusal names. Either stays within the budget."""
    done, report, peak = measured(*arguments, "--json", "--mem", f"{megabytes}MB")
    assert done.returncode in (0, 4), done.stderr
    assert peak <= megabytes * 10**6
    if done.returncode:
        return int(re.search(r"is --mem (\d+)MB", done.stderr)[1])
    return json.loads(report)
