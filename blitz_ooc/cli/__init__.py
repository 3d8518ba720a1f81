"""The `blitz-ooc` command: flags, config files, progress and printing. No numerics."""

import atexit
import os
import sys
from typing import NoReturn

from blitz_ooc.cli import signals


def main() -> NoReturn:
    """Run the command line as a process of its own."""
    signals.install()
    # The work has its own threads. BLAS's would spin beside them, and take memory.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    status = 1
    # Exit handlers run in reverse, so this one follows every library's. It skips only the
    # teardown of modules and compiled code, which is slow.
    atexit.register(lambda: os._exit(status))
    try:
        from blitz_ooc.cli.run import run

        status = run(sys.argv[1:])
        signals.stand_down()
    except signals.Interrupted as interruption:
        status = interruption.exit_status
    sys.exit(status)
