import bz2
import gzip
import io
import lzma
import os
import threading
from contextlib import closing

import pytest

from blitz_ooc.errors import BudgetError, DataError, OptionError
from blitz_ooc.readers.side_files.vectors import text_pieces
from blitz_ooc.readers.text.streams import CHUNK_BYTES, Source, StreamError, zstd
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


def decoded(path, encoding):
    """Return a file's text, and the error that ended it."""
    chunks, error = [], None
    with closing(Source(path, encoding)) as source:
        try:
            for chunk in source.text:
                chunks.append(chunk)
        except StreamError as caught:
            error = str(caught)
    assert max(map(len, chunks), default=0) <= CHUNK_BYTES
    return b"".join(chunks), error


@pytest.mark.parametrize("pack", [bytes, PACKERS["gzip"]])
@pytest.mark.parametrize(
    ("encoding", "line"),
    [
        ("latin-1", "größe\n"),
        ("cp1252", "€€€€\n"),
        ("shift_jis", "東京\n"),
        ("iso2022_jp", "東京,1\n"),
        ("utf-16-le", "a😀\n"),
    ],
)
def test_text_in_a_named_encoding_is_handed_on_as_utf8(write, pack, encoding, line):
    text = line * 70_000
    assert decoded(write(pack(text.encode(encoding))), encoding) == (text.encode(), None)


@pytest.mark.parametrize("marked", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_byte_order_mark_overrules_the_encoding(write, marked):
    assert decoded(write("größe".encode(marked)), "cp1252") == ("größe".encode(), None)


@pytest.mark.parametrize("n_lines", [0, 3, 13_107, 60_000])  # 13,107 end a byte before a piece.
@pytest.mark.parametrize(
    ("encoding", "line", "wrong"),
    [
        ("cp1252", "café\n", b"\x81 1\n"),
        ("shift_jis", "東京\n", b"\x81 1\n"),
        ("shift_jis", "東京\n", b"\x81"),
        ("utf-8", "éé\n", b"\xe9 1\n"),
    ],
)
def test_the_text_before_an_undecodable_byte_comes_first(write, n_lines, encoding, line, wrong):
    path = write((line * n_lines).encode(encoding) + wrong)
    text, error = decoded(path, encoding)
    assert text == (line * n_lines).encode()
    assert error.startswith(f"the text is not {encoding} (it has the byte 0x{wrong[0]:X})")
    with (
        closing(Source(path, encoding)) as source,
        pytest.raises(DataError, match=f"line {n_lines + 1}: the text is not {encoding}"),
    ):
        list(text_pieces(source))


def test_utf16_of_no_stated_order_is_an_error(write):
    text, error = decoded(write("1 1:1\n".encode("utf-16-le")), "utf-16")
    assert (text, error[:22]) == (b"", "the text is not utf-16")


def test_a_binary_format_is_not_decoded(save):
    path = save({"y": [0.1, 0.2]})
    assert decoded(path, "cp1252") == (path.read_bytes(), None)


@pytest.mark.parametrize("encoding", ["ansi-ish", "hex", "", "a\0"])
def test_an_unknown_encoding_is_refused(write, encoding):
    with pytest.raises(OptionError, match="encoding must name a text encoding"):
        Source(write("1"), encoding)
