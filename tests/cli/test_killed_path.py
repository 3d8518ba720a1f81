"""Whenever `path` is killed, its folder holds models of one run only, and all other files."""

import os
import shutil
from pathlib import Path

import pytest

from blitz_ooc import load_model
from tests.faults import before_each_step


def losses_in(folder):
    return {path.name: load_model(path).problem["loss"] for path in Path(folder).glob("model-*")}


@pytest.mark.parametrize(("before", "after"), [(4, 2), (2, 4)])
def test_a_kill_at_any_step_never_mixes_two_runs(blitz, rows, before, after):
    lengths = {"logistic": before, "squared": after}
    command = ["path", "--min-ratio", "0.5", "--n-lambdas"]
    blitz(*command, before, status=0)
    os.mkdir("models/notes")
    others = [Path("model.txt"), Path("notes/model-00.json")]
    for other in others:
        ("models" / other).write_text("mine")
    kills = []

    def keep_what_a_kill_would_leave(name, target):
        if name != "write":
            kills.append(Path(shutil.copytree("models", f"kill-{len(kills)}")))

    with before_each_step(keep_what_a_kill_would_leave):
        blitz(*command, after, "--loss", "squared", status=0)
    states = {}
    for folder in kills:
        assert [(folder / other).read_text() for other in others] == ["mine", "mine"]
        (folder / "model.txt").unlink()
        losses = losses_in(folder)
        assert len(set(losses.values())) <= 1
        if "model-00.json" in losses:
            assert len(losses) == lengths[losses["model-00.json"]]
        states[frozenset(losses.items())] = folder
    assert len(states) == before + after + 1  # One for each move, and the first.
    for folder in states.values():
        blitz(*command, 1, "-o", folder, status=0)
        assert sorted(os.listdir(folder)) == ["model-00.json", "notes"]
