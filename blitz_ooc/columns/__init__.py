"""Columns in memory. Each file or folder here but `base` is one encoding of them."""

from blitz_ooc.columns.base.block import ColumnBlock, ColumnMoments, SparseBlock
from blitz_ooc.columns.base.source import ColumnSource, Outlined, ScanCost, Shape

__all__ = [
    "ColumnBlock", "ColumnMoments", "ColumnSource", "Outlined", "ScanCost", "Shape", "SparseBlock"
]  # fmt: skip
