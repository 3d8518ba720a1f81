"""Ctrl-C and SIGTERM: unwind, so that drafts and scratch files go, but never wait long."""

import os
import signal
import threading
import time
from contextlib import suppress

_STOPS = (signal.SIGINT, signal.SIGTERM)
_GRACE_SECONDS = 2.0
_FINISHING_SECONDS = 20.0  # More, for a command that is past its point of no return.

_received: list[int] = []
_finishing = threading.Event()


class Interrupted(KeyboardInterrupt):
    """A signal asked the process to stop."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.exit_status = 128 + number


def install() -> None:
    """Raise `Interrupted` at the first signal, and end the process if unwinding drags on.

    Python runs a handler only between bytecodes, so a long kernel or a blocked worker would
    delay it. Every write is atomic, which makes the hard exit as safe as the soft one.
    """
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    signal.set_wakeup_fd(writing, warn_on_full_buffer=False)
    threading.Thread(target=_end_after_grace, args=(reading,), daemon=True).start()
    for number in _STOPS:
        signal.signal(number, _interrupt)


def raise_pending() -> None:
    """Raise again an interruption that a finaliser or a callback swallowed or disguised."""
    if _received:
        raise Interrupted(_received[0])


def stand_down() -> None:
    """Let the command finish: what it does next must not be reported as interrupted."""
    _finishing.set()


def _interrupt(number: int, frame: object) -> None:
    if not _received and not _finishing.is_set():  # A second signal must not cut clean-up short.
        _received.append(number)
        raise_pending()


def _end_after_grace(wakeups: int) -> None:
    while (number := os.read(wakeups, 1)[0]) not in _STOPS:
        pass
    time.sleep(_GRACE_SECONDS)
    if _finishing.is_set() and not _received:
        time.sleep(_FINISHING_SECONDS)
    with suppress(OSError):
        os.write(2, f"\nblitz-ooc: stopped by {signal.Signals(number).name}\n".encode())
    os._exit(128 + number)
