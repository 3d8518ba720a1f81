import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blitz_ooc.errors import BudgetError, DataError
from blitz_ooc.penalties.base.groups import Groups
from blitz_ooc.readers.side_files.groups import read_groups
from blitz_ooc.runtime.memory import MB, RUNTIME_BYTES, Budget

IDS = st.integers(0, 30) | st.sampled_from([10**18, 2**63, 2**64 - 2, 2**64 - 1])
NAMES = st.sampled_from(["0", "1", "2"]) | st.sampled_from(["01", "1.0", "-1", "süd", "9" * 19])


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("groups") / "groups.txt"

    def read_text(text, mem="1GB"):
        path.write_bytes(text.encode())
        return Groups(*read_groups(path, Budget(mem)))

    return read_text


@given(
    listed=st.dictionaries(IDS, NAMES, min_size=1),
    asked=st.lists(IDS, unique=True),
    space=st.sampled_from([" ", "\t", ",", " ; "]),
    end=st.sampled_from(["\n", "\r\n", "\r", " # note\n\n"]),
)
def test_ids_share_a_group_just_if_their_names_are_the_same_text(read, listed, asked, space, end):
    groups = read("".join(f"{feature}{space}{name}{end}" for feature, name in listed.items()))
    asked = list(dict.fromkeys([*asked, *listed]))
    numbers, found = groups.among(np.array(asked, np.uint64))
    sizes = np.where(found < 0, 1, groups.sizes[found.clip(0)])
    names = [listed.get(feature, feature) for feature in asked]
    assert len(set(names)) == len(set(numbers)) == len(set(zip(names, numbers, strict=True)))
    assert sizes[numbers].tolist() == [names.count(name) for name in names]


@given(factors=st.dictionaries(IDS, st.sampled_from([0.0, 0.0, 3.0])))
def test_a_factor_of_zero_takes_a_feature_out_of_its_group(read, factors):
    listed = {j: j // 8 % 2 for j in range(2, 28)} | {2**64 - 2: 1, 2**64 - 1: 1}
    groups = read("".join(f"{feature} {name}\n" for feature, name in listed.items()))
    ids = sorted(factors)
    groups = groups.with_factors(np.array(ids, np.uint64), np.array([factors[j] for j in ids]))
    asked = [0, *range(1, 31), 2**64 - 2, 2**64 - 1]
    expected = [listed.get(j, -1) if factors.get(j, 1) else -1 for j in asked]
    assert groups.listed(np.array(asked, np.uint64)).tolist() == expected
    for group, size in enumerate(groups.sizes):
        assert size == sum(factors.get(j, 1) ** 2 for j in listed if listed[j] == group)


def test_a_long_file_is_held_as_runs_whichever_way_its_pieces_are_parsed(read):
    lines = [f"{j} {j // 100 % 7}\n" for j in range(50_000)]
    groups = read("# id group\n" + "".join(lines).rstrip())
    assert np.array_equal(
        groups.listed(np.arange(50_000, dtype="u8")), np.arange(50_000) // 100 % 7
    )
    assert len(groups.firsts) < 520


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("7 1\n", "lines 8 and 20001: feature id 7 comes twice"),
        ("20000\n", "line 20001: .* is not a pair"),
        ("20000 ", "line 20001: .* is not a pair"),
        ("20000 1 2\n", "line 20001: .* is not a pair"),
        ("-3 1\n", "line 20001: .* is negative"),
    ],
)
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_fault_is_named_with_its_line(read, last, message, end):
    with pytest.raises(DataError, match=f"groups.txt, {message}"):
        read("".join(f"{j} 1{end}" for j in range(20_000)) + last)


def test_an_empty_file_is_refused(read):
    with pytest.raises(DataError, match="lists no feature"):
        read("# nothing\n")


def test_a_file_beyond_the_budget_is_refused_with_one_that_works(read, monkeypatch):
    monkeypatch.setattr("blitz_ooc.readers.side_files.groups._SMALL", 0)
    text = "".join(f"{j} n{j % 9000}\n" for j in range(30_000))
    with pytest.raises(BudgetError) as refusal:
        read(text, RUNTIME_BYTES + MB)
    assert len(read(text, refusal.value.least_bytes).sizes) == 9000
