"""Scrambling 64 bits. Stored digests and feature ids depend on it, so it can never change."""

from typing import Any

from numpy import uint64

from blitz_ooc.runtime.jit import inline_kernel


@inline_kernel
def mix(bits: Any) -> Any:
    """The finaliser of SplitMix64."""
    bits = (bits ^ bits >> uint64(30)) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> uint64(27)) * uint64(0x94D049BB133111EB)
    return bits ^ bits >> uint64(31)
