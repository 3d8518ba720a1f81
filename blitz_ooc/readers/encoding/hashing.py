"""The ids of levels, words, vectors' entries and crosses. docs/reference/formats.md fixes them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy import uint64

from blitz_ooc.arrays import Array
from blitz_ooc.encoding import FIRST_HASHED_ID
from blitz_ooc.readers.cells.texts import Texts
from blitz_ooc.readers.text.simd import eight_bytes, pointer
from blitz_ooc.runtime.jit import inline_kernel, kernel
from blitz_ooc.runtime.mixing import mix


def seeds_of(names: Iterable[str]) -> Array:
    """Return the hash of each column's name, from which those of its features start."""
    return text_ids(Texts.of(names), np.zeros(1, uint64))


def text_ids(texts: Texts, seeds: Array) -> Array:
    """Return the id of each text. The seeds take turns, as the columns of a table do."""
    ids = np.empty(len(texts), uint64)
    _hash_texts(texts.data, texts.spans, seeds, ids)
    return ids


def pair_ids(first: Array, second: Array) -> Array:
    """Return the id of each pair of numbers. Their order does not matter."""
    ids = first + second
    _mix_all(ids)
    return ids


@inline_kernel
def _as_id(bits: Any) -> Any:
    return bits if bits >= uint64(FIRST_HASHED_ID) else bits + uint64(FIRST_HASHED_ID)


@inline_kernel
def text_id(text: Any, start: Any, stop: Any, seed: Any) -> Any:
    bits, at = mix(seed + uint64(stop - start)), start
    while at < stop:
        absent = uint64(8 * max(at + 8 - stop, 0))
        bits, at = mix(bits ^ (eight_bytes(text, at) << absent >> absent)), at + 8
    return _as_id(bits)


@kernel
def _hash_texts(data: Array, spans: Array, seeds: Array, ids: Array) -> None:
    text, turn = pointer(data), 0
    for k in range(len(ids)):
        ids[k] = text_id(text, np.int64(spans[k, 0]), np.int64(spans[k, 1]), seeds[turn])
        turn = turn + 1 if turn + 1 < len(seeds) else 0


@kernel
def _mix_all(ids: Array) -> None:
    for k in range(len(ids)):
        ids[k] = _as_id(mix(ids[k]))
