"""Running one command line, and turning whatever ends it into a message and an exit status."""

import gc
import importlib
import io
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import click

from blitz_ooc.cli import signals
from blitz_ooc.cli.escapes import escaped, escaped_lines
from blitz_ooc.cli.flags import parse
from blitz_ooc.cli.settings import resolve
from blitz_ooc.errors import BlitzError
from blitz_ooc.runtime.memory import whole_process
from blitz_ooc.runtime.readahead import read_ahead


def run(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit status. Only `python -X dev` shows a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every locale has a λ.
    try:
        _carry_out(list(arguments))
    except click.exceptions.Exit as done:
        return done.exit_code
    except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
        return 128 + signal.SIGPIPE
    except (Exception, KeyboardInterrupt) as error:
        message, status = _explanation(error)
        with suppress(OSError):
            click.echo(escaped_lines(message), err=True)
        return status
    return 0


def _carry_out(arguments: list[str]) -> None:
    try:
        command, positional, flags, config = parse(arguments)
        from blitz_ooc.cli.display import logging_to_stderr  # Help need not wait for it.

        keywords, view = resolve(command, flags, config)
        if command.module == "fit":  # The imports to come leave a core and the disk idle.
            read_ahead(str(positional[0]))
        with logging_to_stderr(view.quiet), whole_process():
            getattr(_imported(command.module), command.name)(*positional, keywords, view)
    except Exception:
        signals.raise_pending()
        raise


def _imported(module: str) -> Any:
    """Import a command's module. What imports create lives for ever, so it is never traced."""
    name = f"blitz_ooc.cli.commands.{module}"
    if name not in sys.modules:
        gc.disable()
        try:
            importlib.import_module(name)
        finally:
            gc.freeze()
            gc.enable()
    return sys.modules[name]


def _explanation(error: BaseException) -> tuple[str, int]:
    """Return what to tell the user of an error, and the exit status."""
    status = 1
    match error:
        case click.exceptions.NoArgsIsHelpError():
            return error.format_message(), error.exit_code
        case KeyboardInterrupt():
            status = getattr(error, "exit_status", 128 + signal.SIGINT)
            return f"blitz-ooc: stopped by {signal.Signals(status - 128).name}", status
        case click.UsageError():
            command = error.ctx.command_path if error.ctx else "blitz-ooc"
            cause, status = f"{error.format_message()}\nSee '{command} --help'.", error.exit_code
        case BlitzError() if error.exit_status == 3:
            return f"blitz-ooc: {error.in_flags}", error.exit_status
        case BlitzError():
            cause, status = error.in_flags, error.exit_status
        case OSError():
            place = "" if error.filename is None else f"{escaped(str(error.filename))}: "
            cause = place + (error.strerror or str(error))
        case MemoryError():
            cause = "the machine ran out of memory; give a smaller --mem"
        case _ if sys.flags.dev_mode:
            raise error
        case _:
            cause = (
                f"{type(error).__name__}{_origin(error)}: {' '.join(str(error).split())[:300]}\n"
                "This is a bug in blitz-ooc; run with PYTHONDEVMODE=1 for the details to report."
            )
    return f"blitz-ooc: error: {cause}", status


def _origin(error: BaseException) -> str:
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f" in {os.path.basename(frame.filename)}:{frame.lineno}"
