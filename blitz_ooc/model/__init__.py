"""The fitted model, its file and its metrics. Importing this needs only NumPy."""

from blitz_ooc.model.linear import Model, Output, load_model
from blitz_ooc.model.report import Report

__all__ = ["Model", "Output", "Report", "load_model"]
