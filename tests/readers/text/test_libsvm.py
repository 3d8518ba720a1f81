import gzip
import lzma

import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_svmlight_file

from blitz_ooc.errors import BudgetError, DataError
from tests.readers.reading import read, rows_of
from tests.shared_data import SHARED, load, needs_shared, text_path

CLEAN = "1 1:0.5 3:2\n-1 2:0.001\n1 1:5 7:1000\n"
ROWS = [(1, {1: 0.5, 3: 2}), (-1, {2: 0.001}), (1, {1: 5, 7: 1000})]

FORMS = {
    "clean": CLEAN,
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "blank lines": "\n \n" + CLEAN.replace("\n", "\n\r\n\t\n"),
    "tabs": CLEAN.replace(" ", "\t"),
    "runs of spaces": "  " + CLEAN.replace(" ", "   ").replace("\n", " \n "),
    "UTF-8 mark": CLEAN.encode("utf-8-sig"),
    "marks of joined files": b"".join(line.encode("utf-8-sig") for line in CLEAN.splitlines(True)),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big-endian": ("\ufeff# é\r\n" + CLEAN).encode("utf-16-be"),
    "any bytes in comments": b"#\xff\0 9:9\n" + CLEAN.encode().replace(b"\n", b" #\xe9\0:\n"),
    "comment against a value": CLEAN.replace("\n", "#4:4\n"),
    "qid": f"1 qid:3 1:0.5 3:2\n-1 qid:{'9' * 9000} 2:0.001\n1 qid:a-1 1:5 7:1000\n",
    "labels": "+1 1:0.5 3:2\n-1.0 2:0.001\n1e0 1:5 7:1000\n",
    "values": "1 1:.5 3:+2\n-1 2:1e-3\n1 1:5. 7:1E+03\n",
    "17 digits": "1 1:0.50000000000000000 3:2\n-1 2:0.0010000000000000000\n1 1:5 7:1000\n",
    "explicit zeros": "1 1:0.5 2:0 3:2\n-1 1:-0.0 2:0.001\n1 1:5 7:1000 9:0e5\n",
    "unsorted": "1 3:2 1:0.5\n-1 2:0.001\n1 7:1000 1:5\n",
    "padded ids": f"1 01:0.5 {'0' * 30}3:2\n-1 +2:0.001\n1 1:5 7:1000\n",
}

FAULTS = {
    "1 3:1 3:2": "id 3 comes twice.*sum_duplicates",
    "1 3:1 9:1 3:0": "id 3 comes twice",
    "1 3:nan": "'nan', is not a finite number",
    "1 3:-inf": "'-inf', is not a finite number",
    "1 3:1e999": "'1e999', is not a finite number",
    "1 3:": "is missing; it must be a finite number",
    "1 3: 4:1": "is missing",
    "1 3:1_0": "not a finite number",
    "1 3:0x10": "not a finite number",
    "1 3:1:2": "not a finite number",
    "1 3:\u22121": r"U\+2212",
    "spam 3:1": "the label, 'spam', is not a finite number",
    "nan 3:1": "the label, 'nan', is not a finite number",
    "1 -3:1": "negative",
    "1 3.5:1": "fractional",
    f"1 {2**64}:1": "too large",
    f"1 {2**64 + 10**19}:1": "too large",
    "1 :1": "not a number",
    "1 3:0,5": "decimal comma",
    "1,4 3:1": "several labels",
    "1 4 3:1": "several labels",
    "3:1 5:2": "no label",
    "1 |words a b": "another format",
    "1,0.5,3": "another format",
    "781265 47236": "header line",
    "1 3:1\0\0": "NUL",
    f"1 3:0.{'1' * 5000}": "the limit is 4096",
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(write, form):
    assert read(write(FORMS[form])).rows == ROWS


def test_ids_are_kept_as_written_and_a_row_may_have_none(write):
    ids = [0, 2**53 + 1, 10**16, 10**19 - 1, 10**19, 2**64 - 1]
    text = "2 " + " ".join(f"{each}:1" for each in ids) + "\n4\n"
    assert read(write(text)).rows == [(2, dict.fromkeys(ids, 1)), (4, {})]


@pytest.mark.parametrize("line", FAULTS, ids=lambda line: repr(line[:30]))
@pytest.mark.parametrize(("before", "number"), [("", 1), ("# note\r\n\n1 1:1\r", 4)])
def test_each_fault_names_the_file_the_line_and_the_cause(write, line, before, number):
    with pytest.raises(DataError, match=rf"data\.svm, line {number}: .*{FAULTS[line]}"):
        read(write(f"{before}{line}\n{CLEAN}"))


def test_bad_rows_are_skipped_counted_and_the_first_ten_reported(write, caplog):
    found = read(write("".join(f"{line}\n{CLEAN}" for line in FAULTS)), skip_bad_rows=True)
    assert found.rows == ROWS * len(FAULTS)
    assert found.reader.n_skipped == len(FAULTS)
    assert len(caplog.messages) == 11
    assert "line 5: feature id 3 comes twice" in caplog.messages[1]
    assert caplog.messages[-1] == f"skipped {len(FAULTS)} bad rows of {4 * len(FAULTS)}"


@pytest.mark.parametrize("text", ["", "\n\n", "# only\n", "\ufeff", "spam\n"])
def test_no_rows_is_an_error_even_when_skipping(write, text):
    with pytest.raises(DataError, match="no rows"):
        read(write(text), skip_bad_rows=True)


def test_labels_may_be_absent_for_prediction(write):
    assert read(write("3:1\n1 2:2\n"), need_labels=False).rows == [(None, {3: 1}), (1, {2: 2})]


@pytest.mark.parametrize(("end", "threads"), [("\n", 1), ("\r\n", 3), ("\r", 2)])
def test_many_blocks_keep_their_order_and_their_line_numbers(write, monkeypatch, end, threads):
    monkeypatch.setattr("blitz_ooc.readers.buffers._ROWS", 500)
    n_rows = 10_007
    text = "".join(f"{row} {row}:1{end}" for row in range(n_rows))
    found = read(write(text), threads=threads, mem="600MB")
    assert found.n_blocks > 20
    assert found.rows == [(row, {row: 1}) for row in range(n_rows)]
    with pytest.raises(DataError, match=f"line {n_rows + 1}: the label"):
        read(write(f"{text}a 1:1{end}{text}b 1:1"), threads=threads, mem="600MB")


def test_a_line_end_split_between_blocks_counts_once(write, monkeypatch):
    path = write("1 1:1\r\n" * 9 + "bad 1:1\r\n")
    for size in range(1, 16):
        monkeypatch.setattr("blitz_ooc.readers.text.libsvm._BLOCK_BYTES", size)
        with pytest.raises(DataError, match="line 10:"):
            read(path)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_long_row_is_refused_with_the_budget_that_reads_it(write, threads):
    path = write("1 1:1\n-1 " + " ".join(f"{j}:1" for j in range(700_000)) + "\n1 2:1\n")
    with pytest.raises(BudgetError, match="line 2: the row is too long") as refusal:
        read(path, threads=threads)
    found = read(path, mem=refusal.value.least_bytes, threads=threads)
    assert [len(row) for _, row in found.rows] == [1, 700_000, 1]


@pytest.mark.parametrize(("end", "threads", "pack"), [("\r\n", 3, bytes), ("\r", 1, gzip.compress)])
def test_long_rows_among_short_ones_keep_their_order_and_line_numbers(write, end, threads, pack):
    many = dict.fromkeys(range(300_000), 2)
    long_lines = ["2 " + " ".join(f"{j}:2" for j in many), "3 4:5 #" + "x" * 9_000_000]
    lines = [long_lines[0], "1 1:1", long_lines[1], "+" + long_lines[0], "0 2:2", long_lines[1]]
    found = read(write(pack(end.join(lines).encode())), threads=threads)
    assert found.rows == [(2, many), (1, {1: 1}), (3, {4: 5}), (2, many), (0, {2: 2}), (3, {4: 5})]
    with pytest.raises(DataError, match="line 7: feature id 7 comes twice"):
        read(write(end.join([*lines, long_lines[0] + " 7:1"])), threads=threads)


def test_a_long_row_that_is_cut_short_is_an_error(write):
    with pytest.raises(DataError, match="line 2: the gzip file is cut short"):
        read(write(gzip.compress(b"1 1:1\n1 #" + b"x" * 9_000_000, 1)[:-20]))


@given(st.lists(st.tuples(st.integers(0, 5), st.sampled_from([-1, 0, 0.1, 0.2, 1, 1e30]))))
def test_repeated_ids_are_added_up_on_request(tmp_path_factory, pairs):
    sums = {}
    for feature, value in pairs:
        sums[feature] = sums.get(feature, 0.0) + value
    path = tmp_path_factory.getbasetemp() / "repeats.svm"
    # A sign before an id sends the second line to Python, past the kernel.
    lines = ["1" + "".join(f" {sign}{j}:{value}" for j, value in pairs) for sign in ("", "+")]
    path.write_text("\n".join(lines))
    assert read(path, sum_duplicates=True).rows == [(1, {j: x for j, x in sums.items() if x})] * 2


def test_a_sum_of_repeats_is_checked_as_a_value_is(write):
    assert not read(write("1 3:1e5 3:1e-5\n"), sum_duplicates=True).fits_float32
    with pytest.raises(DataError, match="line 1: the values of feature 3 do not add up"):
        read(write("1 3:1e308 2:1 3:1e308\n"), sum_duplicates=True)


def test_a_row_past_the_limit_is_refused_whatever_the_budget(write, monkeypatch):
    monkeypatch.setattr("blitz_ooc.readers.buffers.LONGEST_ROW", 2**18)
    with pytest.raises(DataError, match="line 1: the row is too long; the limit is 262143"):
        read(write("1 " + " ".join(f"{j}:1" for j in range(700_000))))


def test_an_endless_token_is_refused_without_reading_on():
    with pytest.raises(DataError, match=r"line 1: .*NUL"):
        read("/dev/zero")


@needs_shared
@pytest.mark.parametrize("name", ["heart_scale", "rcv1_2000", "cpusmall"])
def test_real_files_read_as_in_scikit_learn(write, name):
    assert read(text_path(name)).rows == rows_of(*load(name))
    assert read(write(lzma.decompress(text_path(name).read_bytes()))).rows == rows_of(*load(name))


@needs_shared
def test_other_tools_files_are_read_or_refused_by_name():
    faults = {"sklearn_invalid": "line 1: the label", "sklearn_multilabel": "line 2: .*several"}
    paths = list((SHARED / "data" / "dialects").iterdir())
    assert len(paths) >= 8
    for path in paths:
        if path.stem in faults:
            with pytest.raises(DataError, match=faults[path.stem]):
                read(path)
        elif path.stem == "sklearn_invalid_order":
            assert read(path).rows == [(-1, {2: -5.2, 5: 2.5, 15: 1.5})]
        else:
            assert read(path).rows == rows_of(*load_svmlight_file(path, zero_based=True))
