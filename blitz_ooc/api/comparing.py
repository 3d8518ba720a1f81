"""The name under which pickles of the first release look for this result."""

from blitz_ooc.api.compare import Run  # noqa: F401
