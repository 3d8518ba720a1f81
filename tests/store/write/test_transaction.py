"""Whenever a writer stops, the store is the old one or the new one, and a rerun succeeds."""

import itertools
import json
import os
import random
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from sklearn.datasets import dump_svmlight_file

from blitz_ooc import StoreError, compact, open_store, verify
from blitz_ooc.api.store import write_store
from blitz_ooc.store.write import consolidate
from tests.faults import before_each_step, disk_full_from
from tests.store.stores import files_of, holds, leftovers, random_rows

FIRST, SECOND, NEW = (random_rows(8, 5, seed=seed) for seed in range(3))


@dataclass(frozen=True)
class Command:
    before: list
    after: list
    flag: str = ""

    def prepare(self, path):
        shutil.rmtree(path.parent, ignore_errors=True)
        (path if self.flag == "empty-folder" else path.parent).mkdir(parents=True)
        with before_each_step(lambda name, target: None):
            for rows in self.before:
                write_store(rows, path, append=True, merge=False, threads=1)

    def run(self, path):
        if self.flag == "keep-last":
            compact(path, keep_last=1, threads=1)
        else:
            write_store(NEW, path, threads=1, **{self.flag: True} if self.before else {})

    def arguments(self, path, source):
        if self.flag == "keep-last":
            return ["compact", str(path), "--keep-last", "1"]
        return ["convert", str(source), str(path), *[f"--{self.flag}"] * len(self.before)]

    def check_and_rerun(self, path):
        """Check what an interruption has left, and return whether it was the new store."""
        is_new = False
        if self.before or (path / "zarr.json").exists():
            is_new = holds(path, *self.after)
            assert is_new or holds(path, *self.before)
            assert verify(path, threads=1).ok
        if self.before or not is_new or leftovers(path):  # Else it had finished.
            with before_each_step(lambda name, target: None):
                self.run(path)
                if len(self.after) > 2:  # Merged segments go with the next writer.
                    self.run(path)
        assert holds(path, *self.after) and not leftovers(path)
        return is_new


COMMANDS = {
    "convert": Command([], [NEW]),
    "append": Command([FIRST], [FIRST, NEW], "append"),
    "overwrite": Command([FIRST], [NEW], "overwrite"),
    "compact": Command([FIRST, SECOND], [SECOND], "keep-last"),
    "append-and-merge": Command([FIRST, SECOND], [FIRST, SECOND, NEW], "append"),
    "convert-into-a-folder": Command([], [NEW], "empty-folder"),
}
each_command = pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)


@pytest.fixture(autouse=True)
def a_third_segment_is_merged(monkeypatch):
    monkeypatch.setattr(consolidate, "FEW_SEGMENTS", 2)


def is_unseen(path, seen):
    """Return whether the files in and beside a store differ from all `seen`, names apart."""
    found = [f"{folder}/{name}" for folder, _, names in os.walk(path.parent) for name in names]
    state = sorted((re.sub("[0-9a-f]{12,}", "", file), os.path.getsize(file)) for file in found)
    return not (tuple(state) in seen or seen.add(tuple(state)))


@each_command
def test_a_crash_at_any_step_loses_nothing(tmp_path, path, command):
    command.prepare(path)
    crashes, seen = [], set()

    def keep_what_a_crash_would_leave(name, target):
        if name in ("write", "rename", "replace", "fsync", "unlink") and is_unseen(path, seen):
            crashes.append(tmp_path / str(len(crashes)))
            shutil.copytree(path.parent, crashes[-1], copy_function=shutil.copyfile)

    with before_each_step(keep_what_a_crash_would_leave):
        command.run(path)
    assert {command.check_and_rerun(folder / path.name) for folder in crashes} == {False, True}


@each_command
def test_a_full_disk_at_any_step_loses_nothing(path, command):
    command.prepare(path)
    old, kinds, seen = files_of(path.parent), set(), set()
    for step in itertools.count():
        with disk_full_from(step) as failed:
            try:
                command.run(path)
            except OSError as error:
                assert "No space left" in str(error) and "draft" not in str(error)
        if not failed:
            break
        kinds.add(failed[0])
        left = files_of(path.parent)
        if is_unseen(path, seen) or left.keys() - old.keys() - {f"{path.name}/.writer.lock"}:
            command.check_and_rerun(path)
            command.prepare(path)
            old = files_of(path.parent)
        else:  # The same as after an earlier step.
            assert old.items() <= left.items()
    assert kinds >= {"mkdir", "open", "write", "fsync", "replace"}


@each_command
def test_everything_is_synced_before_the_commit_and_the_commit_before_the_end(path, command):
    command.prepare(path)
    old = {each: each.stat().st_ino for each in path.rglob("*")}
    events = []
    with before_each_step(
        lambda name, at: events.append(os.fstat(at).st_ino if name == "fsync" else name)
    ):
        command.run(path)
    commit = events.index("replace")
    new = [each for each in path.rglob("*") if old.get(each) != each.stat().st_ino]
    folders = {each.parent for each in new} - {path}
    assert len(new) > 20 and {each.stat().st_ino for each in {*new, *folders}} <= {*events[:commit]}
    assert path.stat().st_ino in events[commit:]
    if "rename" in events:
        assert path.parent.stat().st_ino in events[events.index("rename") :]


def test_kill_9_at_twenty_moments_loses_nothing(tmp_path, path):
    source, moments, kills = tmp_path / "new.svm", random.Random(0), 0
    dump_svmlight_file(NEW[0].toarray(), NEW[1], str(source))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, Path(__file__).parents[1] / "killer.py"], **pipes
    ) as killer:

        def run(command, delay):
            command.prepare(path)
            print(
                json.dumps([delay, command.arguments(path, source)]), file=killer.stdin, flush=True
            )
            return json.loads(killer.stdout.readline())

        for command in list(COMMANDS.values())[:4]:
            seconds = min(run(command, None)[0] for _ in range(2))
            for _ in range(5):
                delay = seconds * moments.uniform(0.1, 1.2)
                while not run(command, delay)[1]:  # It had ended.
                    delay *= 0.7
                command.check_and_rerun(path)
                kills += 1
    assert kills == 20


@pytest.mark.parametrize("exists", [False, True])
def test_a_second_writer_is_refused_and_a_reader_is_not(path, exists):
    if exists:
        write_store(FIRST, path)

    def rows_that_come_while_others_try():
        with pytest.raises(StoreError, match="locked by another writer"):
            write_store(SECOND, path, overwrite=True)
        if exists:
            with pytest.raises(StoreError, match="locked by another writer"):
                compact(path)
            assert open_store(path).shape.n_rows == 8
        yield NEW

    write_store(rows_that_come_while_others_try(), path, overwrite=True)
    assert holds(path, NEW) and not leftovers(path)
