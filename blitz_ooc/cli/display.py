"""Logs and progress, on standard error: a bar on a terminal, plain lines otherwise."""

import logging
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from blitz_ooc.cli.escapes import escaped
from blitz_ooc.progress import Listener, Progress, StageListener
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import format_size

_SECONDS_BETWEEN_LINES = 10.0


class _Handler(logging.Handler):
    """Writes above the bar, if one is showing. A log that cannot be written stops nothing."""

    def emit(self, record: logging.LogRecord) -> None:
        line = "warning: " * (record.levelno >= logging.WARNING) + escaped(vars(record)["in_flags"])
        with suppress(OSError, ValueError):
            if _is_terminal():
                _tqdm().write(line, file=sys.stderr)
            elif sys.stderr is not None:
                print(line, file=sys.stderr, flush=True)


@contextmanager
def logging_to_stderr(quiet: bool) -> Iterator[None]:
    """Show the package's log, and Python's warnings, a line each."""
    handler, level = _Handler(), log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _show_warning(message: Warning | str, *place: Any, **named: Any) -> None:
    log.warning("%s", " ".join(str(message).split()))


@contextmanager
def showing_passes(name: str) -> Iterator[Listener]:
    """Yield a listener that logs each pass, under a bar that counts them."""
    with _bar(name, bar_format="{desc}: {n} passes [{elapsed}{postfix}]") as bar:

        def show(event: Progress) -> None:
            log.info("%s", _describe(event, with_solver=name == "compare"))
            if bar is not None:
                bar.n = event.passes
                bar.set_postfix_str(_gap(event))

        yield show


@contextmanager
def showing_stages(name: str, visible: bool = True) -> Iterator[StageListener]:
    """Yield a listener for the stage of some work, the amount done and the total, if known."""
    current, last_line = name, time.monotonic()
    with _bar(name, visible, unit="", unit_scale=True) as bar:

        def show(stage: str, done: int, total: int | None) -> None:
            nonlocal current, last_line
            if bar is not None:
                if stage != current:
                    current, bar.total = stage, total
                    bar.set_description_str(stage, refresh=False)
                    bar.reset()
                bar.update(done - bar.n)
            elif time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
                last_line = time.monotonic()
                log.info("%s: %s", stage, f"{done / total:.0%}" if total else format_size(done))

        yield show


def _describe(event: Progress, with_solver: bool) -> str:
    parts = [f"objective {event.objective:.10g}", _gap(event), f"{event.n_nonzero:,} non-zero"]
    if event.resident_columns is not None:
        parts.append("τ ∞" if event.threshold is None else f"τ {event.threshold:.3g}")
        parts.append(f"{event.resident_columns:,} resident columns")
    if event.bytes_exchanged is not None:
        parts.append(f"{event.bytes_exchanged:,} bytes exchanged")
    parts += [f"memory {format_size(event.peak_rss_bytes)}", f"{event.seconds:.1f} s"]
    solver = f"{event.solver} " if with_solver else ""
    return f"{solver}pass {event.passes}: {', '.join(parts)}"


def _gap(event: Progress) -> str:
    """The worst gap of many fits stays at 1 until the last of them begins."""
    gap = "gap unknown" if event.relative_gap is None else f"gap {event.relative_gap:.2e}"
    return gap + f", {event.n_certified} of {event.n_fits} fits certified" * (event.n_fits > 1)


@contextmanager
def _bar(name: str, visible: bool = True, **style: Any) -> Iterator[Any]:
    """Yield a bar, or None if no one would see it."""
    if visible and _is_terminal() and log.isEnabledFor(logging.INFO):
        with _tqdm()(desc=name, file=sys.stderr, leave=False, dynamic_ncols=True, **style) as bar:
            yield bar
    else:
        yield None


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _tqdm() -> Any:
    from tqdm import tqdm

    if not hasattr(tqdm, "_lock"):  # Its default is a semaphore, which a hard exit would leak.
        tqdm.set_lock(threading.RLock())
    return tqdm
