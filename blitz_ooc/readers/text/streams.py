"""A file or a pipe as chunks of text, whatever its archive, compression and encoding."""

import bz2
import codecs
import json
import lzma
import os
import stat
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, BinaryIO

from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.readers.text.archives import ArchiveError, ZipMember, is_archive, only_member
from blitz_ooc.runtime.memory import MB, format_size

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

CHUNK_BYTES = 2**18
USUAL_WINDOW = 2**23  # The history that xz and zstd keep at their default levels, or more.
_HEAD_BYTES = 4096
_SMALL_TEXT = 2 * USUAL_WINDOW
_STATE_BYTES = 2 * MB  # A decompressor's tables and buffers.
_LARGEST_WINDOW = 2**31
_DECODED_BYTES = CHUNK_BYTES // 4  # A byte may become four.
_BINARY_STARTS = (b"PK\x03\x04", b"PAR1\x15", b"\x93NUMPY")  # Formats that no encoding applies to.
_PACKING_ERRORS = (OSError, zlib.error, lzma.LZMAError, zstd.ZstdError)


class StreamError(Exception):
    """The bytes of a file end here, for this reason. The catcher knows the line."""


class Chunks(Iterator[bytes]):
    """An iterator of non-empty byte strings that can be looked into and put back."""

    def __init__(
        self, chunks: Iterator[bytes], direct: Callable[[memoryview], int] | None = None
    ) -> None:
        self._chunks = chunks
        self._direct = direct  # Reads the same bytes into a buffer, which saves a copy.
        self._ahead = b""
        self.error: StreamError | None = None  # What ended a `peek` early.

    def __next__(self) -> bytes:
        chunk, self._ahead = self._ahead, b""
        while not chunk:
            if self.error:
                raise self.error
            chunk = next(self._chunks)
        return chunk

    def peek(self, size: int) -> bytes:
        """Return the next `size` bytes, or all that can be read. An error waits its turn."""
        try:
            while len(self._ahead) < size:
                self._ahead += next(self._chunks)
        except StopIteration:
            pass
        except StreamError as error:
            self.error = error
        return self._ahead[:size]

    def read(self, size: int) -> bytes:
        """Return what `peek` does, and move past it."""
        data = self.peek(size)
        self._ahead = self._ahead[size:]
        return data

    def read_into(self, room: memoryview) -> int:
        """Move some bytes to the start of `room`, and return how many: none only at the end."""
        if self._direct and not self._ahead:
            return self._direct(room)
        chunk = next(self, b"")
        size = min(len(chunk), len(room))
        room[:size] = memoryview(chunk)[:size]
        self.put_back(chunk[size:])
        return size

    def put_back(self, data: bytes) -> None:
        self._ahead = data + self._ahead


@dataclass(frozen=True)
class _Packing:
    name: str
    starts: tuple[bytes, ...]
    decompressor: Callable[[int], Any]  # For one member, given the largest window allowed.


def _zstd(window: int) -> Any:
    limit: dict[int, int] = {zstd.DecompressionParameter.window_log_max: window.bit_length() - 1}
    return zstd.ZstdDecompressor(options=limit)


_SKIPPABLE_FRAMES = tuple(bytes([first]) + b"\x2a\x4d\x18" for first in range(0x50, 0x60))
_PACKINGS = (
    _Packing("gzip", (b"\x1f\x8b",), lambda _: zlib.decompressobj(wbits=31)),
    _Packing("bzip2", tuple(b"BZh%d" % n for n in range(1, 10)), lambda _: bz2.BZ2Decompressor()),
    _Packing("xz", (b"\xfd7zXZ\0",), lambda window: lzma.LZMADecompressor(memlimit=window + MB)),
    _Packing("zstd", (b"\x28\xb5\x2f\xfd", *_SKIPPABLE_FRAMES), _zstd),
)


class Source:
    """A file, a pipe or, as "-", standard input. `text` holds it unpacked.

    It is turned into UTF-8 from what its byte-order mark names, or else from `encoding`.
    """

    def __init__(self, path: str | os.PathLike[str], encoding: str | None = None) -> None:
        if encoding is not None:
            _check_encoding(encoding)
        self._encoding = encoding
        self.path = os.fspath(path)
        self.name = "standard input" if self.path == "-" else self.path
        self.inner_name = self.path  # Or, once `text` is used, that of the file in a zip archive.
        self.bytes_read = 0
        self.window = 0  # The history that its decompressors keep; 0 only for a plain file.
        self._open_files = ExitStack()
        self._text: Chunks | None = None
        self.size: int | None = None
        if self.path != "-":
            status = os.stat(self.path)
            self.size = status.st_size if stat.S_ISREG(status.st_mode) else None

    @property
    def buffer_bytes(self) -> int:
        """The memory that reading `text` takes."""
        return 12 * CHUNK_BYTES + (self.window + _STATE_BYTES if self.window else 0)

    @property
    def text(self) -> Chunks:
        if self._text is None:
            file = self._open()
            raw = Chunks(self._read(file), partial(self._read_into, file))
            is_zipped = is_archive(raw.peek(_HEAD_BYTES))
            content = self._unzipped(file) if is_zipped else self._unpacked(raw)
            self._text = _decoded(content, self._encoding)
        return self._text

    def close(self) -> None:
        """Let go of the file. A regular one starts again when `text` is next used."""
        self._open_files.close()
        self._text = None

    def rewind(self) -> None:
        """Close a regular file that has been peeked at, since inputs may be thousands."""
        if self.size is not None:
            self.close()
            self.bytes_read = 0

    def _open(self) -> BinaryIO:
        if self.path != "-":
            return self._open_files.enter_context(open(self.path, "rb"))
        if sys.stdin is None:
            raise DataError("standard input is closed; name a file in place of -")
        return sys.stdin.buffer

    def _read(self, file: BinaryIO) -> Iterator[bytes]:
        while chunk := file.read(CHUNK_BYTES):
            self.bytes_read += len(chunk)
            yield chunk

    def _read_into(self, file: Any, room: memoryview) -> int:
        size: int = file.readinto(room)
        self.bytes_read += size
        return size

    def _unpacked(self, raw: Chunks) -> Chunks:
        if (found := _packing_of(raw)) is None:
            return raw
        self.window = self.window or self._used_part(*found)
        return Chunks(_members(raw, *found))

    def _unzipped(self, file: BinaryIO) -> Chunks:
        if self.size is None:  # Only the directory, which comes last, says what an archive holds.
            raise DataError(
                f"{self.name}: a zip archive cannot be read from a pipe; name the file itself, "
                "or pipe its content with 'unzip -p'"
            )
        try:
            member = only_member(self.path)
        except ArchiveError as error:
            nothing = Chunks(iter(()))
            nothing.error = _damage(error)
            return nothing
        self.inner_name, self.window = member.entry.filename, max(member.window, USUAL_WINDOW)
        content = Chunks(self._read_member(file, member))
        if (found := _packing_of(content)) is None:
            return content
        self.window += found[1] + _STATE_BYTES
        return Chunks(_members(content, *found))

    def _read_member(self, file: BinaryIO, member: ZipMember) -> Iterator[bytes]:
        try:
            for chunk in member.unpacked(file, CHUNK_BYTES):
                self.bytes_read = file.tell()
                yield chunk
        except ArchiveError as error:
            raise _damage(error) from None
        self.bytes_read = self.size or 0

    def _used_part(self, packing: _Packing, window: int) -> int:
        """Return how much of a window is written to: in a small file, no more than its text."""
        if window <= _SMALL_TEXT or self.size is None or self.size > _SMALL_TEXT // 4:
            return window
        with open(self.path, "rb") as file, suppress(StreamError):  # Reading will report it.
            raw = Chunks(iter(partial(file.read, CHUNK_BYTES), b""))
            sizes = accumulate(map(len, _members(raw, packing, window)))
            if any(size > _SMALL_TEXT for size in sizes):
                return window
        return _SMALL_TEXT


def _damage(error: ArchiveError) -> StreamError:
    return StreamError(f"{error}; copy or write it again")


def _packing_of(raw: Chunks) -> tuple[_Packing, int] | None:
    """Return how bytes are packed, if they are, and the window that they need."""
    head = raw.peek(_HEAD_BYTES)
    for packing in _PACKINGS:
        if head.startswith(packing.starts):
            return packing, _window_of(packing, head)
    return None


def _window_of(packing: _Packing, head: bytes) -> int:
    """Return the least window with which the first member opens."""
    window = USUAL_WINDOW
    while window < _LARGEST_WINDOW:
        try:
            packing.decompressor(window).decompress(head, 1)
        except _PACKING_ERRORS as error:
            if _wants_memory(error):
                window *= 2
                continue
        break
    return window


def _wants_memory(error: Exception) -> bool:
    return "memory" in str(error).lower()  # Neither library has a class for this error.


def _members(raw: Chunks, packing: _Packing, window: int) -> Iterator[bytes]:
    """Unpack every member. `bz2.open` and `lzma.open` would drop a damaged later one silently."""
    for chunk in raw:
        if start := chunk.lstrip(b"\0"):  # Members may be padded.
            raw.put_back(start)
            yield from _member(raw, packing, window)


def _member(raw: Chunks, packing: _Packing, window: int) -> Iterator[bytes]:
    decompressor = packing.decompressor(window)
    is_full = False
    while not decompressor.eof:
        # zlib hands back the input that it has not used; the others keep it.
        data = getattr(decompressor, "unconsumed_tail", b"")
        if not data and not is_full and not (data := next(raw, b"")):
            raise StreamError(f"the {packing.name} file is cut short; copy or write it again")
        try:
            chunk = decompressor.decompress(data, CHUNK_BYTES)
        except _PACKING_ERRORS as error:
            if _wants_memory(error):
                raise StreamError(
                    f"a later {packing.name} member needs more than the {format_size(window)} "
                    "set aside for the first; unpack the file into a pipe"
                ) from None
            raise StreamError(
                f"the {packing.name} data is damaged ({error}); copy or write it again"
            ) from None
        is_full = len(chunk) == CHUNK_BYTES
        yield chunk
    raw.put_back(decompressor.unused_data)


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)  # Unlike `codecs.lookup`, this refuses the likes of "hex".
    except (LookupError, ValueError):
        raise OptionError(
            f"--encoding must name a text encoding, such as cp1252 or latin-1, not {encoding!r:.80}"
        ) from None


def _decoded(chunks: Chunks, encoding: str | None) -> Chunks:
    marked = json.detect_encoding(chunks.peek(4))
    if marked in ("utf-16", "utf-32"):  # Without a byte-order mark, it would name an order.
        return Chunks(text.encode() for text in codecs.iterdecode(chunks, marked, "replace"))
    if marked == "utf-8-sig":
        chunks.read(len(codecs.BOM_UTF8))
    elif encoding is not None and not chunks.peek(8).startswith(_BINARY_STARTS):
        return Chunks(text.encode(errors="backslashreplace") for text in _texts(chunks, encoding))
    return chunks


def _texts(chunks: Chunks, encoding: str) -> Iterator[str]:
    """Decode up to the first byte that is not in the encoding, and only then raise."""
    decoder = codecs.getincrementaldecoder(encoding)()
    is_last = False
    while not is_last:
        chunk = next(chunks, b"")
        chunks.put_back(chunk[_DECODED_BYTES:])
        piece, is_last, state = chunk[:_DECODED_BYTES], not chunk, decoder.getstate()
        try:
            yield decoder.decode(piece, is_last)
        except UnicodeError as error:
            cause = str(error)
            if isinstance(error, UnicodeDecodeError):
                cause = f"it has the byte 0x{error.object[error.start]:02X}"
                # What the error holds ends with this piece, but may begin in the one before.
                n_sound = max(len(piece) - len(error.object) + error.start, 0)
                decoder.setstate(state)
                with suppress(UnicodeError):
                    yield decoder.decode(piece[:n_sound])
            raise StreamError(
                f"the text is not {encoding} ({cause}); give the file's own --encoding"
            ) from None
