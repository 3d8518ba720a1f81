"""Replacing a set of files in a folder, only once all the new ones are whole."""

import fcntl
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from blitz_ooc.files import blaming, dead_drafts, draft_name, sync_folder


@contextmanager
def replace_files(folder: Path, own_names: re.Pattern[str]) -> Iterator[Path]:
    """Yield an empty folder, whose files move into `folder` if the block ends without an exception.

    They replace all that matches `own_names` there, and nothing else.
    """
    is_new = not folder.exists()
    folder.mkdir(exist_ok=True)
    try:
        with blaming(folder), _draft_folder(folder / "new") as draft:
            yield draft
            names = set(os.listdir(draft))
            for name in names:
                os.replace(draft / name, folder / name)
            for name in set(filter(own_names.fullmatch, os.listdir(folder))) - names:
                os.unlink(folder / name)
            sync_folder(folder)
            sync_folder(folder.parent)
    finally:
        if is_new:
            with suppress(OSError):  # It is not empty.
                folder.rmdir()


@contextmanager
def _draft_folder(target: Path) -> Iterator[Path]:
    """Yield a new hidden folder beside `target`. Its lock shows that its writer lives."""
    for dead in dead_drafts(target):
        shutil.rmtree(dead, ignore_errors=True)
    draft = draft_name(target)
    try:
        draft.mkdir()
        descriptor = os.open(draft, os.O_RDONLY)
        try:
            with suppress(OSError):
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield draft
        finally:
            os.close(descriptor)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
