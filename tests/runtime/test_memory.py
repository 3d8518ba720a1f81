"""Sizes as users write them, and the ledger."""

import pytest

from blitz_ooc.errors import BudgetError, OptionError
from blitz_ooc.runtime.memory import MB, Budget, parse_size


@pytest.mark.parametrize(
    ("text", "size"),
    [("1GB", 10**9), ("1GiB", 2**30), ("1G", 2**30), ("512mb", 512 * MB), ("1.5 GB", 1500 * MB)],
)
def test_sizes_are_read_as_documented(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["", "GB", "-1GB", "1,5GB", "1 giga"])
def test_other_text_is_no_size(text):
    with pytest.raises(OptionError, match="not a size"):
        parse_size(text)


def test_a_refusal_names_the_least_budget():
    with pytest.raises(BudgetError) as refusal:
        Budget("50MB").reserve(7_500_000, "work")
    Budget(refusal.value.least_bytes).reserve(7_500_000, "work")
    with pytest.raises(BudgetError):
        Budget(refusal.value.least_bytes - MB).reserve(7_500_000, "work")
