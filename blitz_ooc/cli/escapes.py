"""Users' text, made safe for a terminal and for a picture."""

import re

# Control characters, marks that reorder or break a line, and what XML cannot hold.
_UNSAFE = re.compile(r"[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def escaped(text: str) -> str:
    """Return one line, with each unsafe character as Python would spell it."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)


def escaped_lines(text: str) -> str:
    """As `escaped`, but keep the ends of lines."""
    return "\n".join(map(escaped, re.split(r"\r?\n", text)))
