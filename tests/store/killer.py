"""For each line `[delay, arguments]` of its input, runs a command and kills it after the delay.

Commands are forked from this process, so that the delay falls in their work and not in imports.
A delay of null runs the command here, to its end. Each reply is `[seconds, was killed]`.
"""

import json
import os
import signal
import sys
import time

from blitz_ooc.cli.run import run

replies = os.fdopen(os.dup(1), "w", buffering=1)
os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
for line in sys.stdin:
    delay, arguments = json.loads(line)
    start, was_killed = time.monotonic(), False
    if delay is None:
        assert run(arguments) == 0
    elif child := os.fork():
        time.sleep(delay)
        os.kill(child, signal.SIGKILL)
        was_killed = os.WIFSIGNALED(os.waitpid(child, 0)[1])
    else:
        os._exit(run(arguments))
    print(json.dumps([time.monotonic() - start, was_killed]), file=replies)
