"""A file or a folder is replaced whole, or not at all."""

import errno
import fcntl
import itertools
import os
import re
import stat
import threading
from pathlib import Path

import pytest

import blitz_ooc
from blitz_ooc.runtime.files import check_writable, draft_name, write_atomically
from blitz_ooc.runtime.folders import replace_files
from tests.faults import before_each_step

OWN = re.compile(r"own-\d")


def write(path, content):
    with write_atomically(path) as file:
        file.write(content)


def fill(path, *names):
    with replace_files(path, OWN) as draft:
        for name in names:
            (draft / name).touch()


def test_a_failed_write_leaves_the_old_file_and_names_it(tmp_path):
    target = tmp_path / "model.json"
    write(target, b"old")
    with pytest.raises(OSError, match=r"model\.json'$"), write_atomically(target) as file:
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert target.read_bytes() == b"old"
    assert os.listdir(tmp_path) == ["model.json"]


def test_the_data_is_synced_before_the_rename_and_the_folder_after(tmp_path, monkeypatch):
    steps, rename = [], os.replace

    def sync(descriptor):
        status = os.fstat(descriptor)
        steps.append("folder" if stat.S_ISDIR(status.st_mode) else status.st_size)

    monkeypatch.delattr(fcntl, "F_FULLFSYNC", raising=False)
    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setattr(os, "replace", lambda *names: (steps.append("rename"), rename(*names)))
    write(tmp_path / "file", b"12345")
    assert steps == [5, "rename", "folder"]


@pytest.mark.parametrize(
    ("fault", "expected"),
    [(None, ["full"] * 2), (errno.ENOTSUP, ["full", "plain"] * 2), (errno.EIO, ["full", "error"])],
)
def test_macos_is_asked_to_empty_the_drives_cache(tmp_path, monkeypatch, fault, expected):
    steps = []

    def control(descriptor, command):
        steps.append({51: "full"}[command])
        if fault:
            raise OSError(fault, os.strerror(fault))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda descriptor: steps.append("plain"))
    try:
        write(tmp_path / "file", b"12345")
    except OSError:
        steps.append("error")
    assert steps == expected


def test_one_function_makes_every_sync():
    sources = Path(blitz_ooc.__file__).parent.rglob("*.py")
    calls = [p.name for p in sources for _ in re.findall(r"\bf(data)?sync\(", p.read_text("utf-8"))]
    assert calls == ["files.py"]


def test_a_dead_writers_draft_is_removed_and_a_live_ones_is_not(tmp_path):
    target = tmp_path / "file"
    draft_name(target).write_bytes(b"left by a crash")
    with write_atomically(target) as slower:
        slower.write(b"slower")
        write(target, b"faster")
    assert target.read_bytes() == b"slower"
    assert os.listdir(tmp_path) == ["file"]


def test_a_link_is_followed_and_permissions_are_kept(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.touch(0o600)
    link.symlink_to(real)
    write(link, b"new")
    assert link.is_symlink()
    assert (real.read_bytes(), stat.S_IMODE(real.stat().st_mode)) == (b"new", 0o600)


def test_a_pipe_is_written_in_place(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    writer = threading.Thread(target=write, args=(pipe, b"through"))
    writer.start()
    assert pipe.read_bytes() == b"through"
    writer.join()
    assert pipe.is_fifo()


def test_the_longest_name_can_be_written(tmp_path):
    write(tmp_path / ("λ" * 127), b"x")
    assert os.listdir(tmp_path) == ["λ" * 127]


@pytest.mark.parametrize(("name", "code"), [("no/file", errno.ENOENT), (".", errno.EISDIR)])
def test_an_unwritable_path_is_found_before_the_work(tmp_path, name, code):
    with pytest.raises(OSError) as caught:
        check_writable(tmp_path / name)
    assert (caught.value.errno, caught.value.filename) == (code, str(tmp_path / name))


def test_a_folders_own_files_are_replaced_together_and_others_stay(tmp_path):
    draft_name(tmp_path / "new").mkdir()
    (tmp_path / "thesis.tex").touch()
    fill(tmp_path, "own-1", "own-2")
    with pytest.raises(FileNotFoundError):
        fill(tmp_path, "own-3", "no/such")
    assert sorted(os.listdir(tmp_path)) == ["own-1", "own-2", "thesis.tex"]
    fill(tmp_path, "own-2", "own-3")
    assert sorted(os.listdir(tmp_path)) == ["own-2", "own-3", "thesis.tex"]


def test_a_failure_leaves_no_new_folder(tmp_path):
    with pytest.raises(FileNotFoundError):
        fill(tmp_path / "models", "own-1", "no/such")
    assert os.listdir(tmp_path) == []


def test_a_failure_at_any_move_puts_the_old_files_back(tmp_path):
    fill(tmp_path, "own-1", "own-2")
    for failing in range(5):
        moves = itertools.count(-failing)

        def fail_once(name, target, moves=moves):
            if name == "replace" and next(moves) == 0:
                raise OSError(errno.EIO, os.strerror(errno.EIO))

        with pytest.raises(OSError, match="Input/output"), before_each_step(fail_once):
            fill(tmp_path, "own-3", "own-4", "own-5")
        assert sorted(os.listdir(tmp_path)) == ["own-1", "own-2"]


def test_two_writers_of_a_folder_take_turns(tmp_path, monkeypatch):
    rival, rename = threading.Thread(target=fill, args=(tmp_path, "own-3", "own-4")), os.replace

    def let_the_rival_in(source, target):
        rename(source, target)
        if rival.ident is None:
            rival.start()
            rival.join(0.2)

    monkeypatch.setattr(os, "replace", let_the_rival_in)
    fill(tmp_path, "own-1", "own-2")
    rival.join()
    assert sorted(os.listdir(tmp_path)) == ["own-3", "own-4"]
