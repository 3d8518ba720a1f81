"""The operations behind the commands: options in, results out."""

import numba  # noqa: F401  # While the stack is shallow; docs/explanation/architecture.md says why.
