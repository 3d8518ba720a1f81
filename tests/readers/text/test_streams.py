import bz2
import gzip
import io
import lzma
import os
import threading

import pytest

from blitz_ooc.errors import BudgetError, DataError, OptionError
from blitz_ooc.readers.text.streams import zstd
from tests.readers.reading import read

TEXT = b"".join(b"%d %d:0.5\n" % (row % 2, row) for row in range(40_000))
ROWS = [(row % 2, {row: 0.5}) for row in range(40_000)]
PACKERS = {
    "gzip": lambda data: gzip.compress(data, 1),
    "bzip2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": zstd.compress,
}


@pytest.mark.parametrize("name", PACKERS)
def test_packing_is_known_by_content_and_every_member_is_read(write, name):
    pack = PACKERS[name]
    path = write(pack(TEXT[:1001]) + pack(b"") + pack(TEXT[1001:]), "data.txt")
    found = read(path)
    assert found.rows == ROWS
    assert found.reader.bytes_read == found.reader.total_bytes == path.stat().st_size
    assert read(write(pack("1 2:3\r\n".encode("utf-16")))).rows == [(1, {2: 3})]


@pytest.mark.parametrize("name", PACKERS)
def test_a_packed_file_cut_short_is_an_error_even_when_skipping(write, name):
    packed = PACKERS[name](TEXT)
    for cut in (packed[:8], packed[: len(packed) // 2], packed[:-1], packed + packed[:20]):
        with pytest.raises(DataError, match=rf"data\.svm, line \d+: the {name} file is cut short"):
            read(write(cut), skip_bad_rows=True)


@pytest.mark.parametrize("name", PACKERS)
def test_a_damaged_later_member_is_an_error(write, name):
    packed = PACKERS[name](b"1 1:1\n")
    with pytest.raises(DataError, match="damaged"):
        read(write(packed + b"x" + packed[1:]))


def test_a_large_window_is_counted_in_the_budget_unless_the_text_is_small(write):
    filters = [{"id": lzma.FILTER_LZMA2, "preset": 0, "dict_size": 2**27}]
    assert read(write(lzma.compress(b"1 1:1\n", filters=filters))).rows == [(1, {1: 1})]
    path = write(lzma.compress(b"1 1:1\n" + (b"#" * 1023 + b"\n") * 20_000, filters=filters))
    with pytest.raises(BudgetError) as refusal:
        read(path)
    assert read(path, mem=refusal.value.least_bytes).rows == [(1, {1: 1})]


@pytest.mark.parametrize("pack", [bytes, PACKERS["gzip"]])
def test_standard_input_is_read(monkeypatch, pack):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(pack(TEXT))))
    assert read("-").rows == ROWS
    with pytest.raises(OptionError, match="only once"):
        read(["-", "-"])


def test_pipes_that_one_writer_feeds_in_turn_are_read(tmp_path):
    pipes = [tmp_path / "first", tmp_path / "second"]
    for pipe in pipes:
        os.mkfifo(pipe)
    writer = threading.Thread(
        target=lambda: [each.write_bytes(TEXT) for each in pipes], daemon=True
    )
    writer.start()
    assert read(pipes).rows == ROWS * 2
    writer.join()


def test_several_files_are_read_in_order_and_never_run_together(write):
    paths = [write("1 1:1", "b"), write("", "empty"), write(gzip.compress(b"2 2:2"), "a")]
    assert read(paths).rows == [(1, {1: 1}), (2, {2: 2})]
    with pytest.raises(DataError, match="bad, line 2"):
        read([*paths, write("\nspam 1:1", "bad")])


def test_a_spark_folder_is_its_parts_by_number(write):
    for name, text in {"part-10": "2", "part-9": "1", "_SUCCESS": "", ".part-9.crc": "x"}.items():
        folder = write(text, f"job/{name}").parent
    assert read(folder).rows == [(1, {}), (2, {})]
    with pytest.raises(DataError, match="no part-"):
        read(folder.parent)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x93NUMPY\x01\x00", "NumPy array"),
        (b"%%MatrixMarket matrix\n1 1 1\n", "Matrix Market"),
        ("1 1:1\n".encode("utf-16-le"), "UTF-16 without"),
        (gzip.compress(b"PK\x03\x04"), "plain file"),
    ],
)
def test_other_formats_are_named(write, content, cause):
    with pytest.raises(DataError, match=cause):
        read(write(content))


def test_inputs_of_different_kinds_are_refused(write):
    with pytest.raises(DataError, match="inputs of one kind"):
        read([write("y,a\n1,2\n", "a.csv"), write("1 1:1\n")], label_column="y")
