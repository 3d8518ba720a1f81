"""The text of a model file, read only if it is one and if parsing it fits the budget."""

import codecs
import json
import os
import re
from itertools import chain

from blitz_ooc.errors import BudgetError, ModelError
from blitz_ooc.runtime.memory import MB, Budget, format_size

FORMAT = "blitz-ooc-model"

_PIECE_BYTES = 2**20  # The first has the format's name, even if a tool has sorted the keys.
_MARKS = codecs.BOM_UTF8 + codecs.BOM_UTF16
# What CPython allocates for the thing that each character stands for: a number with its place
# in a list, a list, an object, or a member.
_BYTES_FOR = {b",": 40, b"[": 100, b"{": 200, b":": 80}
_STRING_BYTES = 32  # Beyond those of a number, and its characters.
_LONG_INTEGER, _LONG_INTEGER_BYTES = re.compile(rb"[ ,]\d{19}"), 16


def not_a_model(path: str | os.PathLike[str]) -> ModelError:
    """Return the error for a file of another kind."""
    return ModelError(f"{path} is not a blitz-ooc model; give a file that `fit` wrote")


def read_text(path: str | os.PathLike[str], budget: Budget) -> str:
    """Return the text. A file that is too large is given up as soon as that shows."""
    if os.path.isdir(path):
        raise not_a_model(path)
    with open(path, "rb") as file:
        head = file.read(_PIECE_BYTES)
        start = head.replace(b"\0", b"").lstrip(_MARKS + b" \t\r\n")
        if not start.startswith(b"{") or (
            len(head) == _PIECE_BYTES and FORMAT.encode() not in start
        ):
            raise not_a_model(path)
        size, content, cost = os.fstat(file.fileno()).st_size, bytearray(), _Cost()
        for piece in chain([head], iter(lambda: file.read(_PIECE_BYTES), b"")):
            content += piece
            cost.add(piece)
            scale = max(size / len(content), 1)
            if max(cost.peak, cost.decoding * scale) > budget.parsing_room:
                raise _too_large(path, budget, cost.peak * scale)
    return content.decode(json.detect_encoding(head), "surrogatepass")


def _too_large(path: str | os.PathLike[str], budget: Budget, peak: float) -> BudgetError:
    enough = budget.used + int(2.5 * peak) + 64 * MB  # To use the model too.
    return BudgetError(
        f"{budget.named} is too small to read {path}; "
        f"if that is the right model, give --mem {format_size(enough)}",
        enough,
    )


class _Cost:
    """The memory that parsing some JSON takes, counted from its bytes."""

    def __init__(self) -> None:
        self._size = self._characters = self._objects = self._values = 0
        self._character_bytes = 1
        self._in_string = self._in_escape = False

    @property
    def decoding(self) -> int:
        """The bytes of the file beside those of its text."""
        return self._size + self._characters * self._character_bytes

    @property
    def peak(self) -> int:
        """The most at any time. The objects live beside the text, and then beside the arrays."""
        text = self._characters * self._character_bytes
        return 3 * _PIECE_BYTES + max(self.decoding, self._objects + max(text, 8 * self._values))

    def add(self, piece: bytes) -> None:
        text = piece.replace(b"\0", b"").lstrip(_MARKS)  # UTF-16 is then much as ASCII is.
        self._size += len(piece)
        self._characters += max(len(text), len(piece) // 4)
        if not text.isascii():
            self._character_bytes = 4
        text = text[self._in_escape :].replace(b"\\\\", b"_").replace(b'\\"', b"_")
        parts = text.split(b'"')
        outside = b"".join(parts[self._in_string :: 2])
        self._in_string ^= len(parts) % 2 == 0
        self._in_escape = text.endswith(b"\\")
        self._values += outside.count(b",")
        self._objects += (
            sum(size * outside.count(character) for character, size in _BYTES_FOR.items())
            + _LONG_INTEGER_BYTES * len(_LONG_INTEGER.findall(outside))
            + _STRING_BYTES * (len(parts) // 2)
            + (len(text) - len(outside) - len(parts) + 1) * self._character_bytes
        )
