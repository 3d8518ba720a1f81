import json
import random

import pytest

from blitz_ooc import StoreError, compact, open_store, verify
from blitz_ooc.api.store import write_store
from blitz_ooc.store.format.manifest import VERSION
from tests.store.stores import files_of, holds, random_rows

ROWS = random_rows(200, 50)


def damages(content, seed):
    """Yield a file's content flipped at its ends and in between, cut short, grown, and gone."""
    for place in (0, random.Random(seed).randrange(len(content)), len(content) - 1):
        yield content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]
    yield from (content[:-1], b"", content + b"\0", None)


def test_any_damage_to_any_file_is_named_and_never_read_as_data(tiny, path):
    write_store((*ROWS, ROWS[1]), path)
    assert verify(path).ok
    for name, content in files_of(path).items():
        for damaged in damages(content, name):
            (path / name).unlink() if damaged is None else (path / name).write_bytes(damaged)
            problems = verify(path, threads=1).problems
            assert len(problems) == 1 and name in problems[0]
            try:
                assert holds(path, ROWS)
            except StoreError as error:
                assert name in str(error)
            (path / name).write_bytes(content)


def test_every_byte_of_the_manifest_counts(path):
    write_store(random_rows(5), path)
    content = (path / "zarr.json").read_bytes()
    for place in range(len(content)):
        flipped = content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]
        (path / "zarr.json").write_bytes(flipped)
        with pytest.raises(StoreError, match="damaged"):
            open_store(path)


def test_sound_files_in_the_wrong_place_are_found(tiny, path):
    write_store(random_rows(400, 50), path)
    first, second = sorted(path.rglob("data/c/*"))[:2]
    first.rename(path / "held"), second.rename(first), (path / "held").rename(second)
    assert {problem.split()[0][-8:] for problem in verify(path).problems} == {
        "data/c/0",
        "data/c/1",
    }


def test_the_command_exits_1_and_names_each_file(blitz, tiny, path):
    write_store(ROWS, path, segment_rows=100)
    assert blitz("verify", path, "--json", status=0).json["ok"]
    lost = sorted(path.rglob("indices/c/0"))
    for file in lost:
        file.unlink()
    before, error = files_of(path), blitz("verify", path, status=1).err
    assert len(lost) == 2 and all(f"{file.relative_to(path)} is missing" in error for file in lost)
    assert "is missing" in blitz("compact", path, status=1).err
    assert files_of(path).keys() - before.keys() <= {".writer.lock"}


def test_a_newer_format_is_refused_by_name(path):
    write_store(ROWS, path)
    group = json.loads((path / "zarr.json").read_text())
    group["attributes"]["version"] = VERSION + 1
    (path / "zarr.json").write_text(json.dumps(group))
    for command in (open_store, verify, compact, lambda p: write_store(ROWS, p, overwrite=True)):
        with pytest.raises(StoreError, match=f"format version {VERSION + 1}, newer than"):
            command(path)
