"""The one file in a zip archive, unpacked a bounded piece at a time.

`zipfile` reads only the directory: its bzip2 and LZMA readers return any amount of text at once.
"""

import bz2
import io
import lzma
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO
from zipfile import ZIP_BZIP2, ZIP_DEFLATED, ZIP_LZMA, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

from blitz_ooc.errors import DataError
from blitz_ooc.readers.tokens import listed, shown

MEMBER_START = b"PK\x03\x04"
_EMPTY_START = b"PK\x05\x06"
_HEADER = struct.Struct("<4s22xHH")  # A member's start, and the lengths of its name and extras.
_LZMA_HEADER = struct.Struct("<4xBI")  # lc, lp and pb in one byte, and the window.
_LEAST_LZMA_WINDOW = 2**12
_LARGEST_DIRECTORY = 2**19  # Thousands of entries, which `zipfile` holds in ten times as much.
_ENCRYPTED, _DOS_HIDDEN = 0x1, 0x2
_METHODS = (ZIP_STORED, ZIP_DEFLATED, ZIP_BZIP2, ZIP_LZMA)
_OTHER_METHODS = {9: "Deflate64", 93: "zstd", 95: "xz", 98: "PPMd"}
_HIDDEN = re.compile(r"\.(?!\.?$).*|__MACOSX|_SUCCESS", re.DOTALL)  # A part of a path.
_SPREADSHEETS = ({"xl/workbook.xml"}, {"xl/workbook.bin"}, {"mimetype", "content.xml"})
_DAMAGE = (BadZipFile, zlib.error, lzma.LZMAError, struct.error, OSError, ValueError)


class ArchiveError(Exception):
    """An archive is cut short or damaged, as this says."""


def is_archive(head: bytes) -> bool:
    """Return whether a file that starts so is a zip archive, other than NumPy's .npz."""
    if head.startswith(MEMBER_START) and len(head) >= _HEADER.size:
        return not head[_HEADER.size :][: _HEADER.unpack_from(head)[1]].endswith(b".npy")
    return head.startswith((MEMBER_START, _EMPTY_START))


@dataclass(frozen=True)
class ZipMember:
    """A file in an archive, whose packed bytes lie from `start` to `stop`."""

    entry: ZipInfo
    start: int
    stop: int
    lzma_filter: dict[str, int] | None

    @property
    def window(self) -> int:
        """The history that LZMA keeps. For the other methods it is small, and this is 0."""
        return self.lzma_filter["dict_size"] if self.lzma_filter else 0

    def unpacked(self, file: BinaryIO, most: int) -> Iterator[bytes]:
        """Yield the content, at `most` so many bytes at a time, and then check it."""
        with _reporting_damage():
            file.seek(self.start)
            pieces = iter(lambda: file.read(min(most, self.stop - file.tell())), b"")
            if self.entry.compress_type != ZIP_STORED:
                pieces = _decompressed(pieces, self._decompressor(), self.entry.file_size, most)
            size = checksum = 0
            for piece in pieces:
                size, checksum = size + len(piece), zlib.crc32(piece, checksum)
                yield piece
        if size < self.entry.file_size:
            raise ArchiveError("the zip archive is cut short")
        if checksum != self.entry.CRC:
            raise ArchiveError("the zip archive is damaged (its checksum is wrong)")

    def _decompressor(self) -> Any:
        if self.lzma_filter:
            return lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=[self.lzma_filter])
        if self.entry.compress_type == ZIP_BZIP2:
            return bz2.BZ2Decompressor()
        return zlib.decompressobj(wbits=-zlib.MAX_WBITS)


def only_member(path: str) -> ZipMember:
    """Return the one file in an archive. Raise `DataError` unless there is one that can be read."""
    with _Directory(path) as file, _reporting_damage():
        try:
            with ZipFile(file) as archive:
                entries = archive.infolist()
        except BadZipFile:
            raise ArchiveError("the zip archive is cut short, or its end is damaged") from None
        # Of archives that were joined end to end, `zipfile` sees only the last.
        if min((entry.header_offset for entry in entries), default=0) != 0:
            raise BadZipFile("its directory does not list its first file")
        entry = _only_file(entries, path)
        _check_readable(entry, path)
        file.seek(entry.header_offset)
        signature, *lengths = _HEADER.unpack(file.read(_HEADER.size))
        if signature != MEMBER_START:
            raise BadZipFile("its file is not where its directory says")
        stop = file.seek(sum(lengths), io.SEEK_CUR) + entry.compress_size
        lzma_filter = None
        if entry.compress_type == ZIP_LZMA:
            lzma_filter = _lzma_filter(file.read(_LZMA_HEADER.size), entry.file_size)
        return ZipMember(entry, file.tell(), max(stop, file.tell()), lzma_filter)


class _Directory(io.FileIO):
    """An archive whose directory, which `zipfile` reads whole, is refused if it is large."""

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size > _LARGEST_DIRECTORY:
            raise DataError(
                f"{self.name}: the zip archive holds thousands of files; unzip it, and name "
                "those to read"
            )
        return super().read(size)


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except (*_DAMAGE, NotImplementedError, OverflowError) as error:
        raise ArchiveError(f"the zip archive is damaged ({error})") from None


def _only_file(entries: list[ZipInfo], path: str) -> ZipInfo:
    names = {entry.filename for entry in entries}
    if any(parts <= names for parts in _SPREADSHEETS):
        raise DataError(f"{path}: the file is a spreadsheet; save its sheet as CSV")
    files = list(filter(_is_visible_file, entries))
    if not files:
        raise DataError(
            f"{path}: the zip archive holds no file to read; folders and hidden files do not count"
        )
    if len(files) > 1:
        raise DataError(
            f"{path}: the zip archive holds {len(files)} files, "
            f"{listed([entry.filename for entry in files])}; unzip it and name those to read, "
            "or pipe one with 'unzip -p'"
        )
    return files[0]


def _is_visible_file(entry: ZipInfo) -> bool:
    parts = re.split(r"[/\\]", entry.filename)  # Some tools on Windows write backslashes.
    is_hidden = entry.external_attr & _DOS_HIDDEN or any(map(_HIDDEN.fullmatch, parts))
    return bool(parts[-1]) and not is_hidden


def _check_readable(entry: ZipInfo, path: str) -> None:
    place = f"{path}: {shown(entry.filename)} in the zip archive"
    if entry.flag_bits & _ENCRYPTED:
        raise DataError(f"{place} is encrypted; unzip it with its password")
    if (method := entry.compress_type) not in _METHODS:
        raise DataError(
            f"{place} is packed with {_OTHER_METHODS.get(method, f'method {method}')}, which "
            "cannot be read; unzip it, or zip it again with deflate"
        )


def _lzma_filter(header: bytes, size: int) -> dict[str, int]:
    bits, window = _LZMA_HEADER.unpack(header)
    return {
        "id": lzma.FILTER_LZMA1,
        "lc": bits % 9,
        "lp": bits // 9 % 5,
        "pb": bits // 45,
        "dict_size": max(min(window, size), _LEAST_LZMA_WINDOW),  # No match precedes the text.
    }


def _decompressed(
    pieces: Iterator[bytes], decompressor: Any, size: int, most: int
) -> Iterator[bytes]:
    """Yield up to `size` bytes. LZMA need not mark its own end, so only that size tells it."""
    is_full = False
    while size and not decompressor.eof:
        # zlib hands back the input that it has not used; the others keep it.
        data = getattr(decompressor, "unconsumed_tail", b"")
        if not data and not is_full and not (data := next(pieces, b"")):
            return
        piece = decompressor.decompress(data, min(most, size))
        size, is_full = size - len(piece), len(piece) == most
        yield piece
