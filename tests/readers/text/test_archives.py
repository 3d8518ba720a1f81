"""A zip archive of one file is read as that file."""

import gzip
import io
import lzma
import random
import struct
import tracemalloc
import zipfile
from contextlib import closing

import numpy as np
import pytest
from scipy import sparse

from blitz_ooc.errors import BudgetError, DataError
from blitz_ooc.readers.text.streams import CHUNK_BYTES, Source, StreamError
from tests.readers.reading import read, read_table

TEXT = b"".join(b"%d %d:0.5\n" % (row % 2, row) for row in range(40_000))
ROWS = [(row % 2, {row: 0.5}) for row in range(40_000)]
METHODS = {
    "stored": zipfile.ZIP_STORED,
    "deflate": zipfile.ZIP_DEFLATED,
    "bzip2": zipfile.ZIP_BZIP2,
    "lzma": zipfile.ZIP_LZMA,
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
FLAGS, METHOD, CRC, PACKED_SIZE = (8, "<H"), (10, "<H"), (16, "<I"), (20, "<I")


def zipped(files, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content, method)
    return buffer.getvalue()


def with_field(archive, field, value):
    """Change a field of the last entry in an archive's directory."""
    changed = bytearray(archive)
    struct.pack_into(field[1], changed, archive.rindex(b"PK\x01\x02") + field[0], value)
    return bytes(changed)


def text_of(path):
    with closing(Source(path)) as source:
        return b"".join(source.text)


@each_method
def test_the_rows_are_those_of_the_file_inside(write, method):
    path = write(zipped({"train.svm": TEXT}, method), "data.zip")
    found = read(path)
    assert found.rows == ROWS
    assert found.reader.bytes_read == found.reader.total_bytes == path.stat().st_size


@each_method
@pytest.mark.parametrize("size", [0, 1, CHUNK_BYTES, 2 * CHUNK_BYTES + 1])
def test_a_file_of_any_size_comes_out_whole(write, method, size):
    assert text_of(write(zipped({"a": b"x" * size}, method))) == b"x" * size


def test_folders_and_hidden_entries_do_not_count(write):
    files = {"./out/": "", "__MACOSX/out/a": "x", "out/.DS_Store": "x", ".git\\HEAD": "x"}
    files |= {"./out/größe.csv": "y,a\n1,2\n".encode("utf-16"), "out/_SUCCESS": ""}
    path = write(zipped(files), "data.zip")
    assert read_table(path).named_rows == [(1, {"a": 2})]
    with closing(Source(path)) as source:
        assert source.text.peek(3) == b"y,a"
        source.rewind()
        assert (source.name, source.inner_name) == (str(path), "./out/größe.csv")
    assert Source(plain := write("1 1:1\n")).inner_name == str(plain)


def test_a_zip64_archive_that_was_written_into_a_pipe_is_read(write):
    class Pipe(io.BytesIO):
        def seek(self, *place):
            raise OSError

    with zipfile.ZipFile(pipe := Pipe(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.comment = b"nightly"
        with archive.open("-", "w", force_zip64=True) as file:
            file.write(TEXT)
    assert text_of(write(pipe.getvalue())) == TEXT


@pytest.mark.parametrize("pack", [gzip.compress, lzma.compress])
def test_the_file_inside_may_be_packed_itself(write, pack):
    with closing(Source(write(zipped({"a": TEXT})))) as once:
        once.text.peek(1)
    with closing(Source(write(zipped({"a": pack(TEXT)})))) as twice:
        assert b"".join(twice.text) == TEXT
    assert twice.buffer_bytes >= once.buffer_bytes + 2**23


@each_method
def test_text_that_packs_very_well_stays_within_the_declared_memory(write, method):
    with closing(Source(write(zipped({"a": b"\n" * 30_000_000}, method)))) as source:
        tracemalloc.start()
        sizes = list(map(len, source.text))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert (sum(sizes), max(sizes)) == (30_000_000, CHUNK_BYTES)
    assert peak < source.buffer_bytes < 15_000_000


def test_a_large_lzma_window_is_counted_in_the_budget_unless_the_text_is_small(write):
    def with_large_window(text):
        archive = bytearray(zipped({"a": text}, zipfile.ZIP_LZMA))
        struct.pack_into("<I", archive, 30 + len("a") + 5, 2**30)
        return write(bytes(archive))

    assert read(with_large_window(b"1 1:1\n")).rows == [(1, {1: 1})]
    path = with_large_window(b"1 1:1\n" + (b"#" * 1023 + b"\n") * 70_000)
    with pytest.raises(BudgetError) as refusal:
        read(path)
    assert read(path, mem=refusal.value.least_bytes).rows == [(1, {1: 1})]


def test_progress_follows_the_packed_bytes(write):
    path = write(zipped({"a": random.Random(0).randbytes(8 * CHUNK_BYTES).hex()}))
    with closing(Source(path)) as source:
        marks = [source.bytes_read / source.size for _ in source.text]
    assert marks == sorted(marks)
    assert marks[0] < 0.2 and 0.4 < marks[len(marks) // 2] < 0.7 and marks[-1] > 0.99


@each_method
def test_damage_is_an_error_even_when_skipping(write, method):
    whole = zipped({"a": TEXT}, method)
    for broken, cause in [
        (whole[:8], "line 1: the zip archive is cut short"),
        (whole[: len(whole) // 2], "line 1: the zip archive is cut short"),
        (whole[:-1], "line 1: the zip archive is cut short"),
        (with_field(whole, PACKED_SIZE, 1000), r"line \d+: the zip archive is cut short"),
        (with_field(whole, CRC, 1), "line 40001: the zip archive is damaged .its checksum"),
        (whole + whole, "line 1: the zip archive is damaged"),
    ]:
        with pytest.raises(DataError, match=rf"data\.zip, {cause}"):
            read(write(broken, "data.zip"), skip_bad_rows=True)


def test_a_table_that_is_cut_short_is_said_to_be(write):
    with pytest.raises(DataError, match="the zip archive is cut short"):
        read_table(write(zipped({"a.csv": "y,a\n1,2\n"})[:-30], "data.zip"))


@each_method
def test_no_flipped_byte_is_misread(write, method):
    whole, n_refused = zipped({"a.svm": TEXT[:300]}, method), 0
    for at in range(4, len(whole)):
        for bits in (0x01, 0x94):
            path = write(whole[:at] + bytes([whole[at] ^ bits]) + whole[at + 1 :])
            try:
                assert text_of(path) == TEXT[:300]
            except (DataError, StreamError):
                n_refused += 1
    assert n_refused > 150


@pytest.mark.parametrize(
    ("archive", "cause"),
    [
        (
            zipped({"train.csv": "", "in/test.csv": ""}),
            "2 files, 'train.csv', 'in/test.csv'; unzip",
        ),
        (zipped({f"{n:0200}": "" for n in range(3000)}), "thousands of files"),
        (zipped({}), "holds no file"),
        (zipped({"out/": "", "out/.hidden": "1"}), "holds no file"),
        (with_field(zipped({"a.csv": "1"}), FLAGS, 1), "'a.csv' in the zip archive is encrypted"),
        (with_field(zipped({"a.csv": "1"}), METHOD, 9), "packed with Deflate64"),
        (with_field(zipped({"a.csv": "1"}), METHOD, 6), "packed with method 6"),
        (zipped({"[Content_Types].xml": "", "xl/workbook.xml": ""}), "spreadsheet; save"),
        (zipped({"mimetype": "", "content.xml": ""}), "spreadsheet; save"),
        (zipped({"a.parquet": b"PAR1\x15"}, zipfile.ZIP_STORED), "Parquet .* plain file"),
        (zipped({"a.zip": zipped({"a": "1"})}, zipfile.ZIP_STORED), "plain file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_archive_that_cannot_be_read_is_explained(write, archive, cause):
    with pytest.raises(DataError, match=rf"data\.zip: .*{cause}"):
        read(write(archive, "data.zip"))


def test_an_archive_in_a_pipe_is_refused(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(zipped({"a": TEXT}))))
    with pytest.raises(DataError, match=r"standard input: a zip archive .* pipe.*unzip -p"):
        read("-")


def test_an_npz_file_is_left_as_it_is(tmp_path):
    sparse.save_npz(path := tmp_path / "X.npz", sparse.csr_array([[0, 2.0]]))
    assert text_of(path) == path.read_bytes()
    assert read(path, need_labels=False).rows == [(None, {1: 2})]
    np.savez(path, X=np.eye(2))
    with pytest.raises(DataError, match="these NumPy arrays are not a matrix"):
        read(path, need_labels=False)
