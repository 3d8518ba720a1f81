"""A file or a folder is replaced whole, or not at all."""

import errno
import os
import re
import stat
import threading

import pytest

from blitz_ooc.files import check_writable, draft_name, write_atomically
from blitz_ooc.folders import replace_files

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

    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setattr(os, "replace", lambda *names: (steps.append("rename"), rename(*names)))
    write(tmp_path / "file", b"12345")
    assert steps == [5, "rename", "folder"]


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
