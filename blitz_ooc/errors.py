"""The errors that a user can cause, each with the exit status of the command."""

import importlib
from types import ModuleType


class BlitzError(Exception):
    """Base of every error whose message is meant for the user.

    It is raised with options named by their flags, and `str` names them by their keywords.
    """

    exit_status = 1

    @property
    def in_flags(self) -> str:
        """The message, as the command prints it."""
        return super().__str__()

    def __str__(self) -> str:
        from blitz_ooc.keywords import in_keywords

        return in_keywords(self.in_flags)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self)!r})"


class DataError(BlitzError, ValueError):
    """The input cannot be read as it stands, or cannot be fitted."""


class StoreError(BlitzError):
    """A store is missing, damaged, too new, or held by another writer."""


class ModelError(BlitzError, ValueError):
    """A model file or checkpoint is damaged, too new, or unfit for the request."""


class ClusterError(BlitzError):
    """A cluster cannot be reached, or has lost its workers."""


class OptionError(BlitzError, ValueError):
    """An option, or a combination of options, is not valid."""

    exit_status = 2


class MissingExtraError(BlitzError, ImportError):
    """An optional dependency is not installed."""

    exit_status = 2


class BudgetError(BlitzError):
    """The memory budget is too small. `least_bytes` is the least that works."""

    exit_status = 4

    def __init__(self, message: str, least_bytes: int = 0) -> None:
        super().__init__(message)
        self.least_bytes = least_bytes


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the '{extra}' extra: install blitz-ooc[{extra}] ({error})"
        ) from error
