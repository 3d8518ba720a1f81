"""The name under which pickles of the first release look for these results."""

from blitz_ooc.api.fit import CvResult, FitResult, PathResult  # noqa: F401
