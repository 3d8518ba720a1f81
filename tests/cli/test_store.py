"""What `convert` says of its input, and what a store and its model remember of it."""

from pathlib import Path

import pytest


def write_labels(name, labels):
    Path(name).write_text("".join(f"{label} 1:{row + 1}\n" for row, label in enumerate(labels)))
    return name


@pytest.mark.parametrize(
    ("first", "second", "news"),
    [
        ([0, 1, 0, 1], [-1, 1], "the new label -1, where the store had only 0, 1;"),
        ([1, 2, 3], [3, 0.5, 4], "the new labels 0.5, 4,"),
        ([0.5, 1.5, 2.5] * 2, [3.5], "the new label 3.5,"),
        ([0, 1], range(2000), "over 1000"),
        ([0, 1, 2], [1, 2], None),
        ([0.11, 0.52, 0.73], [0.94], None),
    ],
)
def test_an_append_names_the_classes_that_it_brings(blitz, first, second, news):
    assert "label" not in blitz("convert", write_labels("a", first), "store", status=0).err
    log = blitz("convert", write_labels("b", second), "store", "--append", status=0).err
    assert (news in log) if news else ("label" not in log)


def test_a_store_and_its_model_remember_to_add_up_repeated_ids(blitz):
    Path("repeated").write_text("3 1:1 2:1 1:1\n1 2:1 2:2\n5 1:4 2:0.5 1:-1\n0 2:1\n")
    Path("merged").write_text("3 1:2 2:1\n1 2:3\n5 1:3 2:0.5\n0 2:1\n")
    Path("more").write_text("4 1:1 1:1\n")
    assert "--sum-duplicates" in blitz("convert", "repeated", "summed", status=1).err
    summed = blitz("convert", "repeated", "summed", "--sum-duplicates", "--json").json
    assert (
        blitz("convert", "merged", "plain", "--json").json["fingerprint"] == summed["fingerprint"]
    )
    blitz("convert", "more", "summed", "--append", status=0)
    blitz("compact", "summed", status=0)
    for store in ("summed", "plain"):
        blitz("fit", store, "-o", f"{store}.json", status=0)
    for command in ("predict", "evaluate"):
        for model, flags in [("summed.json", []), ("plain.json", ["--sum-duplicates"])]:
            expected = blitz(command, model, "merged", status=0).out
            assert blitz(command, model, "repeated", *flags, status=0).out == expected
        assert "comes twice" in blitz(command, "plain.json", "repeated", status=1).err


@pytest.mark.parametrize(
    ("count", "shown"),
    [(3, "0: 1, 1: 1, 2: 1"), (300, "300 distinct, from 0 to 299"), (1001, "over 1,000 distinct")],
)
def test_info_lists_labels_only_if_they_are_few(blitz, count, shown):
    blitz("convert", write_labels("a", range(count)), "store", status=0)
    assert f" {shown}\n" in blitz("info", "store", status=0).out
    assert len(blitz("info", "store", "--json").json["labels"] or ()) == count * (count <= 1000)
