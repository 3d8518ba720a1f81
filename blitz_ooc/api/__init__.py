"""The operations behind the commands: options in, results out."""

# Imported here, while the stack is shallow. Its set-up recurses, and CPython maps and unmaps memory
# at each call across the edge of a chunk of the stack: 0.2 s, at an unlucky depth.
import numba  # noqa: F401
