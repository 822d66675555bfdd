"""Defines `KeyStore`, which makes, keeps and erases owners' keys."""

from __future__ import annotations

import math
import os
import secrets
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from sqlalchemy import Engine

from sqla_searchcrypt.crypto.backends.gcm import header_of
from sqla_searchcrypt.errors import DecryptionError, InvalidValue, KeyUnavailable, WrongKey
from sqla_searchcrypt.keys.active import configured_keyring, configured_owners
from sqla_searchcrypt.keys.keyring import Keyring
from sqla_searchcrypt.keys.owners import ERASED, Erased, OwnerId, Owners, checked_kind, spell_id
from sqla_searchcrypt.keys.parsing import KEY_BYTES
from sqla_searchcrypt.store import table
from sqla_searchcrypt.store.backends import BACKENDS
from sqla_searchcrypt.store.cache import RingCache, now
from sqla_searchcrypt.store.connections import Transactions
from sqla_searchcrypt.store.wrapping import TOMBSTONE, Wrapper

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncEngine


class KeyStore(Owners):
    """A database that holds a random key for each owner, wrapped by the configured master keys.

    Give it a database of its own, so that the application's backups hold no owner's key::

        store = KeyStore(create_engine("sqlite:///keys.db"))
        store.create()
        configure(EnvironmentProvider(), owners=store)

    The engine may be sync or async. Either way, the methods are called without `await`. A process
    uses a key that it has fetched for at most `cache_seconds`.
    """

    def __init__(self, engine: Engine | AsyncEngine, *, cache_seconds: float = 60) -> None:
        sync_engine = getattr(engine, "sync_engine", engine)
        is_engine = isinstance(sync_engine, Engine) and hasattr(engine, "dispose")
        if not is_engine or engine.dialect.name not in BACKENDS:
            raise InvalidValue(
                "KeyStore takes an Engine or an AsyncEngine of PostgreSQL, MariaDB, MySQL or"
                " SQLite, as in KeyStore(create_engine('sqlite:///keys.db'))."
            )
        if not isinstance(cache_seconds, int | float) or not 0 <= cache_seconds < math.inf:
            raise InvalidValue("cache_seconds must be a finite number, and 0 or more.")
        assert isinstance(sync_engine, Engine)
        # A wrapped key in a log would outlive its erasure.
        sync_engine.hide_parameters = True
        self.cache_seconds = cache_seconds
        self._file = _file(sync_engine)
        self._run = Transactions(sync_engine).run
        self._state: tuple[Wrapper, RingCache] | None = None
        self._verified: Wrapper | None = None
        self._kinds: set[bytes] = set()

    def create(self) -> None:
        """Creates the store's table, unless it exists. It needs no key.

        For example, run `KeyStore(engine).create()` once, where you set up the database.
        """
        try:
            self._run(table.create)
        except KeyUnavailable:
            # Of two that create it at once, PostgreSQL fails one in spite of IF NOT EXISTS.
            self._run(table.create)

    def erase(self, kind: str, id: OwnerId) -> bool:
        """Destroys an owner's key for good, as in `store.erase("person", 42)`.

        This store stops using the key at once, and other processes within their `cache_seconds`.
        The owner can never have another. The result is False if the store did not know the owner,
        as with a mistyped id; that id is marked as erased all the same.
        """
        name, owner = checked_kind(kind).encode(), spell_id(id)
        wrapper, cache = self._current()
        self._verify_master_keys(wrapper)
        known = self._run(partial(table.read, kind=name, owners=[owner]))
        tombstone = {owner: wrapper.wrap(name, owner, TOMBSTONE)}
        self._run(partial(table.insert, kind=name, cells=tombstone, overwrite=True))
        cache.put(kind, {owner: ERASED}, now())
        self._run(table.empty_write_ahead_log)
        return bool(known)

    def shares_file(self, engine: Engine) -> bool:
        return self._file is not None and self._file == _file(engine)

    def has_no_keys(self, kind: str) -> bool:
        if (name := kind.encode()) not in self._kinds:
            self._verify_master_keys(self._current()[0])  # Its sample mostly saves the next query.
        if name not in self._kinds and self._run(partial(table.has_kind, kind=name)):
            self._kinds.add(name)
        return name not in self._kinds

    def _rewrap(self) -> tuple[int, int]:
        """Wraps every key and tombstone under the primary master key, beside other writers.

        Returns how many it wrapped again, and how many it left because they do not unwrap.
        """
        wrapper, _ = self._current()
        self._verify_master_keys(wrapper)
        rewrapped = unreadable = 0
        for kind, cells, keys in self._pages(wrapper):
            new = {
                owner: wrapper.wrap(kind, owner, key)
                for owner, key in keys.items()
                if wrapper.master_key_id(cells[owner]) != wrapper.ring.primary
            }
            if new:
                self._run(partial(table.replace, kind=kind, old=cells, new=new))
            rewrapped += len(new)
            unreadable += len(cells) - len(keys)
        return rewrapped, unreadable

    def _count_by_master_key(self) -> Counter[int | None]:
        """Counts the keys and tombstones under each master key; under None, the unreadable."""
        wrapper, _ = self._current()
        return Counter(
            wrapper.master_key_id(cell) if owner in keys else None
            for _, cells, keys in self._pages(wrapper)
            for owner, cell in cells.items()
        )

    def _find(
        self, kind: str, wanted: Mapping[bytes, OwnerId], create: bool
    ) -> Mapping[bytes, Keyring | Erased]:
        wrapper, cache = self._current()
        found = cache.get(kind, wanted)

        def fetch(owners: Sequence[bytes]) -> None:
            asked_at = now()
            cells = self._run(partial(table.read, kind=kind.encode(), owners=owners))
            rings = {o: _ring(wrapper, kind, o, wanted[o], cell) for o, cell in cells.items()}
            cache.put(kind, rings, asked_at)
            self._kinds.update([kind.encode()] if rings else ())
            found.update(rings)

        for batch in _batches([owner for owner in wanted if owner not in found]):
            fetch(batch)
        if create and len(found) < len(wanted) and all(r is not ERASED for r in found.values()):
            self._verify_master_keys(wrapper)
            for batch in _batches([owner for owner in wanted if owner not in found]):
                self._add_keys(wrapper, kind.encode(), batch)
                # Only what is read back is used, since another process may have been first.
                fetch(batch)
        return found

    def _add_keys(self, wrapper: Wrapper, kind: bytes, owners: Sequence[bytes]) -> None:
        cells = {o: wrapper.wrap(kind, o, secrets.token_bytes(KEY_BYTES)) for o in owners}
        self._run(partial(table.insert, kind=kind, cells=cells, overwrite=False))

    def _current(self) -> tuple[Wrapper, RingCache]:
        """Returns the wrapper and the cache, both new if `configure` has given other keys."""
        ring, state = configured_keyring(), self._state
        if state is None or state[0].ring != ring:
            state = self._state = Wrapper(ring), RingCache(self.cache_seconds)
        return state

    def _verify_master_keys(self, wrapper: Wrapper) -> None:
        """Stops a process with the wrong master keys from writing what no other could unwrap."""
        if self._verified is wrapper:
            return
        sample = self._run(partial(table.read_sample, header=header_of(wrapper.ring.primary)))
        self._kinds.update(kind for _, _, kind in sample)
        misfits = 0
        for owner, cell, kind in sample:
            try:
                wrapper.unwrap(kind, owner, cell)
            except DecryptionError as error:
                misfits += isinstance(error, WrongKey)
            else:
                self._verified = wrapper
                return
        if misfits:
            raise KeyUnavailable(
                "The key store was written under other master keys than this process has, so"
                " nothing was changed. Check the keys, and the store's URL."
            )

    def _pages(self, wrapper: Wrapper) -> Iterator[tuple[bytes, table.Cells, dict[bytes, bytes]]]:
        """Yields the whole store in pages: a kind, its cells, and the keys of those that unwrap."""
        for kind in self._run(table.read_kinds):
            after = None
            while cells := self._run(partial(table.read_page, kind=kind, after=after)):
                keys = {}
                for owner, cell in cells.items():
                    with suppress(DecryptionError):
                        keys[owner] = wrapper.unwrap(kind, owner, cell)
                yield kind, cells, keys
                after = next(reversed(cells))


def configured_store() -> KeyStore | None:
    owners = configured_owners()
    return owners if isinstance(owners, KeyStore) else None


def _file(engine: Engine) -> object:
    """Identifies an engine's SQLite database: by its path, or in memory by its pool."""
    if engine.dialect.name != "sqlite":
        return None
    path = (engine.url.database or ":memory:").removeprefix("file:")
    return engine.pool if path == ":memory:" else os.path.realpath(path)


def _ring(
    wrapper: Wrapper, kind: str, owner: bytes, owner_id: OwnerId, cell: object
) -> Keyring | Erased:
    try:
        key = wrapper.unwrap(kind.encode(), owner, cell)
    except DecryptionError as error:
        raise KeyUnavailable(
            f"The key store's entry for {kind} {owner_id} does not unwrap: {error}. Check the"
            " master keys and the store's URL, or restore the entry from the store's backup."
        ) from None
    return ERASED if key == TOMBSTONE else Keyring._of_owner(key)


def _batches(owners: Sequence[bytes]) -> Iterator[Sequence[bytes]]:
    size = table.BATCH_SIZE
    return (owners[start : start + size] for start in range(0, len(owners), size))
