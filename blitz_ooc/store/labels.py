"""The class counts of the manifest."""

from collections import Counter

import numpy as np

from blitz_ooc.sparse import Array
from blitz_ooc.store.manifest import MAX_CLASSES


class LabelCounter:
    """Counts the rows with each label, until there are too many labels to be classes."""

    def __init__(self, counts: dict[float, int] | None) -> None:
        self.counts = None if counts is None else Counter(counts)

    def add(self, labels: Array) -> None:
        for start in range(0, len(labels), 2**15):
            if self.counts is None:
                return
            values, counts = np.unique(labels[start : start + 2**15], return_counts=True)
            if len(values) <= MAX_CLASSES:
                self.counts.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))
            if max(len(values), len(self.counts)) > MAX_CLASSES:
                self.counts = None

    def result(self) -> dict[float, int] | None:
        return None if self.counts is None else dict(sorted(self.counts.items()))
