"""Writes a ring out again, with one master key replaced by the keys that its ids need."""

from collections.abc import Iterable

from sqla_searchcrypt.keys.id_entries import IdColumn, id_entry
from sqla_searchcrypt.keys.keyring import Keyring


def entries_for_ids(ring: Keyring, columns: Iterable[IdColumn]) -> list[str]:
    return [id_entry(of, ring.id_keys(*of)) for of in sorted(set(columns))]


def text_without(ring: Keyring, key_id: int, columns: Iterable[IdColumn]) -> str:
    """One line, so that it serves as a file and as a variable. Earlier retirements are kept."""
    masters = [other for other in reversed(ring.ids) if other != key_id]
    entries = [f"{other}:{ring.master(other).hex()}" for other in masters]
    entries += [f"primary={ring.primary}"] * (ring.primary != masters[0])
    text = ",".join([*entries, *entries_for_ids(ring, [*ring._for_ids, *columns])])
    Keyring.parse(text + "\n")  # refuses a text that has grown past the limit
    return text
