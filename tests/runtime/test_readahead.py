"""Reading ahead takes the start of every array, within its bounds, and nothing but a store."""

from unittest import mock

import pytest

from blitz_ooc.runtime import readahead


class _AtOnce:
    def __init__(self, target, args, daemon):
        self.start = lambda: target(*args)


@pytest.fixture
def read(tmp_path, monkeypatch):
    def sizes_read():
        with mock.patch("os.sendfile") as send:
            send.side_effect = lambda _, file, *__: sizes.append(readahead.os.fstat(file).st_size)
            readahead.read_ahead(str(tmp_path))
        return sorted(sizes)

    sizes = []
    for array, size in (("data", 100), ("indices", 200)):
        (tmp_path / array).mkdir()
        for number in range(12):
            (tmp_path / array / str(number)).write_bytes(bytes(size + number))
    monkeypatch.setattr(readahead.threading, "Thread", _AtOnce)
    return sizes_read


def test_the_arrays_are_read_in_step_up_to_a_share_of_the_memory(read, tmp_path, monkeypatch):
    (tmp_path / "zarr.json").touch()
    monkeypatch.setattr(readahead, "available_memory", lambda: 4000)
    assert read() == [100, 101, 102, 200, 201, 202]


def test_another_folder_is_left_alone(read):
    assert read() == []
