"""A bounded store of what has been derived from each key ring."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

from sqla_searchcrypt.keys.keyring import Keyring

MAX_DERIVED = 65_536
"""The most entries kept, over all tenants and owners together."""

Entries = dict[Hashable, Any]


class DerivedCache:
    """One dict of entries for each distinct ring; the least recently asked for go first.

    Callers keep a ring's dict and read it with no lock. Eviction empties the dict, so that they
    miss and come back here, and so that the bound holds whoever still has it.
    """

    def __init__(self) -> None:
        # Re-entrant, as a finalizer or signal handler that reads a row may interrupt its holder.
        self._lock = threading.RLock()
        self._by_ring: OrderedDict[Keyring, Entries] = OrderedDict()
        self._size = 0

    def entries(self, keyring: Keyring) -> Entries:
        """The ring's entries so far, for reading only."""
        with self._lock:
            if keyring not in self._by_ring:
                return {}
            self._by_ring.move_to_end(keyring)
            return self._by_ring[keyring]

    def add(self, keyring: Keyring, owner: Hashable, value: object) -> Entries:
        """Store a value, unless another thread was first, and return the ring's entries."""
        with self._lock:
            while self._size >= MAX_DERIVED:
                self._evict_oldest()
            entries = self._by_ring.setdefault(keyring, {})
            if owner not in entries:
                entries[owner] = value
                self._size += 1
            return entries

    def discard(self, keyring: Keyring) -> None:
        with self._lock:
            entries = self._by_ring.pop(keyring, {})
            self._size -= len(entries)
            entries.clear()

    def clear(self) -> None:
        with self._lock:
            while self._by_ring:
                self._evict_oldest()
            self._size = 0

    def reset_after_fork(self) -> None:
        """The thread that held the lock, perhaps halfway through a change, is gone."""
        self._lock = threading.RLock()
        self.clear()

    def _evict_oldest(self) -> None:
        _, entries = self._by_ring.popitem(last=False)
        self._size -= len(entries)
        entries.clear()
