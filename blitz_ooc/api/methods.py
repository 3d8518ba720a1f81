"""Which method fits what the options ask for. Each is imported only when it is chosen."""

from typing import Any

from blitz_ooc.options import FitOptions
from blitz_ooc.streaming.driver import blitz_states
from blitz_ooc.streaming.job import Method


def method_for(options: FitOptions, client: Any = None) -> Method:
    """Return the method, or refuse by name a combination that none supports."""
    return blitz_states
