"""Columns in memory. Each file or folder here but `base` is one encoding of them."""

from blitz_ooc.columns.base.block import ColumnBlock, ColumnMoments
from blitz_ooc.columns.base.source import ColumnSource, FeatureNotes, Outlined, ScanCost, Shape
from blitz_ooc.columns.sparse.block import SparseBlock

__all__ = [
    "ColumnBlock", "ColumnMoments", "ColumnSource", "FeatureNotes", "Outlined", "ScanCost", "Shape",
    "SparseBlock",
]  # fmt: skip
