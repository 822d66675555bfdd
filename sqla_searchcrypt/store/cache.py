"""Keeps owners' rings in memory, within a bound of time and a bound of size."""

import os
import threading
import time
from collections import OrderedDict
from collections.abc import Iterable, Mapping

from sqla_searchcrypt.keys.active import forget_derived
from sqla_searchcrypt.keys.keyring import Keyring
from sqla_searchcrypt.keys.owners import ERASED, Erased

MAX_OWNERS = 32_768


def now() -> float:
    """Reads a clock that nobody sets and, on Linux, that runs while the machine is suspended."""
    boot_clock = getattr(time, "CLOCK_BOOTTIME", None)
    return time.monotonic() if boot_clock is None else time.clock_gettime(boot_clock)


class RingCache:
    """Rings and erasures by kind and spelled id. The oldest leave first, with their derived keys.

    Using an entry does not prolong it, or a busy process would never notice an erasure.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._entries: OrderedDict[tuple[str, bytes], tuple[float, Keyring | Erased]]
        self._entries = OrderedDict()
        self._locks: dict[int, threading.RLock] = {}

    def get(self, kind: str, owners: Iterable[bytes]) -> dict[bytes, Keyring | Erased]:
        with self._lock():
            entries, oldest = self._entries, now() - self._seconds
            while entries and next(iter(entries.values()))[0] <= oldest:
                self._drop(next(iter(entries)))
            # Threads may have added their entries out of order, so each age is checked too.
            return {
                owner: entry[1]
                for owner in owners
                if (entry := entries.get((kind, owner))) and entry[0] > oldest
            }

    def put(self, kind: str, rings: Mapping[bytes, Keyring | Erased], asked_at: float) -> None:
        """Adds what a query found, unless a query that began later has been answered already."""
        with self._lock():
            for owner, ring in rings.items():
                if entry := self._entries.get((kind, owner)):
                    if entry[0] > asked_at:
                        continue
                    self._drop((kind, owner))
                self._entries[kind, owner] = asked_at, ring
                if len(self._entries) > MAX_OWNERS:
                    self._drop(next(iter(self._entries)))

    def _drop(self, key: tuple[str, bytes]) -> None:
        _, ring = self._entries.pop(key)
        if ring is not ERASED:
            forget_derived(ring)

    def _lock(self) -> threading.RLock:
        # A lock per process: one inherited through fork() may be held by a thread that is gone.
        return self._locks.setdefault(os.getpid(), threading.RLock())
