"""The cases of a seam, found by their files. Only a case that is asked for is imported."""

import importlib
import pkgutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

Case = TypeVar("Case")


class Registry(Mapping[str, Case]):
    """Each file or folder of `package` but `base`: `two-words` is `two_words.TwoWords`."""

    def __init__(self, package: str, first: Sequence[str] = ()) -> None:
        self._package, self._first = package, first

    def __iter__(self) -> Iterator[str]:
        modules = pkgutil.iter_modules(importlib.import_module(self._package).__path__)
        names = {each.name.replace("_", "-") for each in modules}
        return iter([*self._first, *sorted(names - {"base", *self._first})])

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        return any(name == known for known in self)

    def __getitem__(self, name: str) -> Case:
        path = f"{self._package}.{name.replace('-', '_')}"
        if path not in sys.modules and name not in self:  # Listing the folder is slow.
            raise KeyError(name)
        module = importlib.import_module(path)
        case: Case = getattr(module, name.title().replace("-", ""))
        return case
