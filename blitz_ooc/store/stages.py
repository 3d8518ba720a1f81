"""How the commands that write or check a store tell of their progress."""

from blitz_ooc.progress import StageListener


class Stage:
    """A named stretch of work, with its total if that is known."""

    def __init__(self, listener: StageListener | None, name: str, total: int | None) -> None:
        self._listener, self._name, self._total = listener, name, total
        self._done = 0

    def reach(self, done: int) -> None:
        self._done = done
        if self._listener is not None:
            self._listener(self._name, done, self._total)

    def advance(self, amount: int) -> None:
        self.reach(self._done + amount)
