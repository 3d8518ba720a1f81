"""Replacing a set of files in a folder, only once all the new ones are whole."""

import fcntl
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from blitz_ooc.runtime.files import blaming, dead_drafts, draft_name, sync_folder


@contextmanager
def replace_files(folder: Path, own_names: re.Pattern[str]) -> Iterator[Path]:
    """Yield an empty folder, whose files move into `folder` if the block ends without an exception.

    They replace all that matches `own_names` there, and nothing else. A crash never leaves old
    files beside new ones. It may leave only some of either, but then not the first by name.
    """
    is_new = not folder.exists()
    folder.mkdir(exist_ok=True)
    try:
        with blaming(folder), _draft_folder(folder / "new") as draft:
            yield draft
            with _locked(folder), _draft_folder(folder / "new") as retired:
                _exchange(folder, own_names, draft, retired)
            sync_folder(folder.parent)
    finally:
        if is_new:
            with suppress(OSError):  # It is not empty.
                folder.rmdir()


def _exchange(folder: Path, own_names: re.Pattern[str], draft: Path, retired: Path) -> None:
    """Move all old files out, then the new ones in. A failure takes those moves back."""
    matches = filter(own_names.fullmatch, os.listdir(folder))
    old = sorted(name for name in matches if not (folder / name).is_dir())
    new = sorted(os.listdir(draft))
    stages = [
        (old[:1], folder, retired),
        (old[1:], folder, retired),
        (new[1:], draft, folder),
        (new[:1], draft, folder),
    ]
    moved: list[tuple[Path, Path]] = []
    try:
        for names, source, target in stages:
            for name in names:
                os.replace(source / name, target / name)
                moved.append((source / name, target / name))
            sync_folder(folder)  # Or a power cut could keep a later stage and lose this one.
    except OSError:
        with suppress(OSError):
            for source, target in reversed(moved):
                os.replace(target, source)
        raise


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Wait for the folder's lock and hold it, where the mount has locks."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def _draft_folder(target: Path) -> Iterator[Path]:
    """Yield a new hidden folder beside `target`. Its lock shows that its writer lives."""
    for dead in dead_drafts(target):
        shutil.rmtree(dead, ignore_errors=True)
    draft = draft_name(target)
    try:
        draft.mkdir()
        with _locked(draft):
            yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)
