"""The class counts of the manifest."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.readers.tokens import listed, shown
from blitz_ooc.store.format.manifest import MAX_CLASSES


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

    def merge(self, counts: dict[float, int] | None) -> None:
        """Add another's result."""
        both = None if self.counts is None or counts is None else self.counts + Counter(counts)
        self.counts = both if len(both or ()) <= MAX_CLASSES else None

    def result(self) -> dict[float, int] | None:
        return None if self.counts is None else dict(sorted(self.counts.items()))


def label_text(label: float, texts: Sequence[str] | None = None) -> str:
    """Return a stored label as a file would have it."""
    return texts[int(label)] if texts else repr(label).removesuffix(".0")


def describe_new_classes(
    before: dict[float, int] | None, after: dict[float, int] | None, texts: Sequence[str] | None
) -> str | None:
    """Name the labels that an append brought, unless the earlier ones look like measurements."""

    def show(label: float) -> str:
        return shown(texts[int(label)]) if texts else label_text(label)

    if not before or not _are_classes(before):
        return None
    if after is None:
        news = f"so many new labels that there are over {MAX_CLASSES}"
    elif new := sorted(after.keys() - before.keys()):
        news = f"the new label{'s' * (len(new) > 1)} {listed(new, show)}"
    else:
        return None
    old = listed(sorted(before), show)
    return (
        f"the appended rows bring {news}, where the store had only {old}; "
        "if they code the classes differently, recode them and convert again with --overwrite"
    )


def _are_classes(counts: dict[float, int]) -> bool:
    """Return whether the labels are two at most, whole numbers, or each shared by some rows."""
    are_shared = sum(counts.values()) >= 2 * len(counts)
    return len(counts) <= 2 or are_shared or all(label % 1 == 0 for label in counts)
