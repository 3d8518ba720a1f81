"""The compiled parsers against Python's `float` and `int`."""

import math
import random
import struct
from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from blitz_ooc.errors import DataError
from blitz_ooc.readers.buffers import BatchLimits, Buffers
from blitz_ooc.readers.text.scanner import scan_libsvm
from tests.readers.reading import read

numbers = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False).map(repr),
    st.from_regex(
        r"[+-]?([0-9]{1,22}(\.[0-9]{0,22})?|\.[0-9]{1,22})([eE][+-]?[0-9]{1,2})?", fullmatch=True
    ),
)
pairs = st.dictionaries(st.integers(0, 2**64 - 1), numbers, max_size=6)
lines = st.builds(
    lambda label, row: " ".join([label, *(f"{j}:{value}" for j, value in row.items())]),
    numbers,
    pairs,
)


def number(token):
    if token.strip("0123456789+-.eE") or "_" in token or not math.isfinite(value := float(token)):
        raise ValueError(token)
    return value


def by_python(line):
    """Return the row of a line, None if it is blank, or raise ValueError."""
    tokens = [each for each in line.partition("#")[0].replace("\t", " ").split(" ") if each]
    if not tokens:
        return None
    label, row = number(tokens[0]), {}
    for feature, value in (token.split(":") for token in tokens[1:]):
        if feature == "qid":
            continue
        if not feature.removeprefix("+").isdigit() or int(feature) >= 2**64 or int(feature) in row:
            raise ValueError(feature)
        row[int(feature)] = number(value)
    return label, {j: value for j, value in row.items() if value}


def by_kernel(line):
    """Return the row of a line, or None if the kernel finds none or leaves it to Python."""
    into = Buffers(BatchLimits(entries=256, rows=2, in_flight=1, threads=1))
    into.text.base[:] = ord("7")  # The margins must not matter.
    text = into.text[: len(line) + 1]
    text[:] = np.frombuffer(f"{line}\n".encode(), np.uint8)
    n_rows = scan_libsvm(text, 0, 0, into.arrays, True, False)[1]
    ids, values = (each[: into.indptr[1]].tolist() for each in (into.ids, into.values))
    return (into.labels[0], dict(zip(ids, values, strict=True))) if n_rows else None


def mutated(line, rng):
    for _ in range(rng.randint(0, 3)):
        at = rng.randint(0, len(line))
        new = rng.choice(["", " qid:", *"0019 \t::..++--eE#,_qnx/"])
        line = line[:at] + new + line[at + rng.randint(0, 2) :]
    return line


def hard_numbers(rng, count):
    """Yield numbers of every size and length, and those next to a tie between two floats."""
    for _ in range(count):
        value = struct.unpack("d", struct.pack("Q", rng.randrange(0x7FEF << 48)))[0]
        value = rng.choice([value, rng.random(), rng.random() * 10 ** rng.randint(-9, 24)])
        yield repr(value)
        yield f"{-value:.{rng.randint(0, 24)}e}"
        yield f"{rng.uniform(-1, 1) * 10 ** rng.randint(0, 18):.{rng.randint(0, 20)}f}"
        with localcontext(prec=800):
            tie = (Decimal(value) + Decimal(math.nextafter(value, math.inf))) / 2
        yield f"{tie:.{rng.choice([16, 17, 18, 19, 25, 780])}e}"
        yield f"{rng.randrange(2**53, 2**55) * 5 ** (k := rng.randint(0, 3))}e-{k}"


def test_numbers_are_rounded_as_python_rounds_them(write):
    tokens = [*hard_numbers(random.Random(0), 6000), "4.9e-324", "2.4703282292062328e-324"]
    tokens += ["2.2250738585072011e-308", "1.7976931348623158e308", "1e-400", "0e999999999999"]
    tokens = [token for token in tokens if math.isfinite(float(token))]
    expected = [(float(token), {5: float(token)} if float(token) else {}) for token in tokens]
    assert read(write("".join(f"{each} 5:{each}\n" for each in tokens))).rows == expected


@settings(max_examples=100)
@given(lines)
def test_generated_lines_are_parsed_as_by_python(line):
    is_long = any(len(token.rpartition(":")[2]) > 19 for token in line.split())
    assert by_kernel(line) == by_python(line) or (is_long and by_kernel(line) is None)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("mutated") / "data.svm"


@given(lines, st.integers(0, 2**32))
def test_mutated_lines_are_read_as_by_python_or_refused(path, line, seed):
    rng = random.Random(seed)
    mutants, expected, n_bad = [mutated(line, rng) for _ in range(200)], [(1, {1: 1})], 0
    for mutant in mutants:
        try:
            row = by_python(mutant)
        except ValueError:
            row, n_bad = None, n_bad + 1
        assert by_kernel(mutant) in (row, None), mutant
        expected += [row] if row else []
    path.write_text("\n".join(["1 1:1", *mutants]))
    found = read(path, skip_bad_rows=True)
    assert (found.rows, found.reader.n_skipped) == (expected, n_bad)


@given(st.lists(numbers, min_size=3, max_size=3), st.integers(0, 2**32))
def test_mutated_cells_are_read_as_by_python_or_refused(path, cells, seed):
    rng = random.Random(seed)
    for mutant in (mutated(",".join(cells), rng) for _ in range(20)):
        try:
            label, *values = (number(cell.strip()) for cell in mutant.rstrip(", \t").split(","))
            row = (label, {j: x for j, x in enumerate(values) if x}) if len(values) == 2 else None
        except ValueError:
            row = None
        path.write_text(f"y,a,b\n1,2,3\n{mutant}\n")
        if row:
            assert read(path, label_column="y", numeric="y,a,b").rows[1:] == [row]
        elif mutant.strip(", \t"):
            with pytest.raises(DataError, match="line 3"):
                read(path, label_column="y", numeric="y,a,b", missing="error")
