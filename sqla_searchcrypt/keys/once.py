"""Something that happens once in a process, and the work that waits for it."""

from collections.abc import Callable
from threading import RLock

from sqla_searchcrypt.crypto.forking import delaying_forks


class Once:
    def __init__(self) -> None:
        self._happened = False
        self._waiting: list[Callable[[], None]] = []
        self._lock = RLock()

    def then(self, work: Callable[[], None]) -> None:
        """Runs `work` when it happens, or now if it already has."""
        with delaying_forks(), self._lock:
            if not self._happened:
                self._waiting.append(work)
                return
        work()

    def happen(self) -> None:
        """Returns once all the waiting work is done, in whichever thread."""
        if self._happened:
            return
        with delaying_forks(), self._lock:
            while self._waiting:
                self._waiting.pop()()
            self._happened = True
