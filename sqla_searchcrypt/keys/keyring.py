"""A set of master keys that shows none of them."""

import hashlib
import hmac
import re
import secrets
from collections.abc import Mapping
from typing import Self, final

from sqla_searchcrypt.crypto import hierarchy
from sqla_searchcrypt.crypto.key_holder import KeyHolder
from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys.id_entries import IdColumn, IdSecrets, id_entry
from sqla_searchcrypt.keys.parsing import (
    HOW_TO_MAKE_A_KEY,
    KEY_BYTES,
    MAX_KEY_ID,
    Parsed,
    parse_keys,
)

# Random bytes are all printable less than once in 10**13 keys.
_WORDS = re.compile(rb"[ -~]*[A-Za-z]{3}[ _-][A-Za-z]{3}[ -~]*")


def generate_key() -> str:
    """A new random master key, in hex."""
    return secrets.token_hex(KEY_BYTES)


@final
class Keyring(KeyHolder):
    """Master keys of 32 random bytes, by id (1 to 65535). Immutable.

    The primary key, by default the one with the highest id, encrypts; all of them decrypt.
    Of a retired key, a ring that is read from text may keep what its ids need.
    Rings with the same keys and the same primary are equal. For example::

        configure(Keyring({1: old_key, 2: new_key}))
    """

    __slots__ = (
        "__weakref__",
        "_fingerprint",
        "_for_ids",
        "_has_every_id",
        "_keys",
        "_primary",
        "_source",
    )

    def __init__(self, keys: Mapping[int, bytes], primary: int | None = None) -> None:
        if not isinstance(keys, Mapping):
            raise KeyUnavailable(
                "Keyring takes a mapping of ids to keys, as in Keyring({1: key}); "
                f"Keyring.parse takes text. {HOW_TO_MAKE_A_KEY}"
            )
        checked = {checked_id(key_id): _checked_key(key_id, key) for key_id, key in keys.items()}
        for key_id, key in checked.items():
            if _WORDS.fullmatch(key):
                raise KeyUnavailable(
                    f"Key {key_id} reads as words; a passphrase is no key. {HOW_TO_MAKE_A_KEY}"
                )
        self._hold(Parsed(checked, primary, {}))

    def _hold(self, parsed: Parsed) -> None:
        checked, primary, self._for_ids = parsed
        self._source: object = None
        """The provider that unwrapped these keys, which must not be written out bare."""
        self._has_every_id = False
        if self._for_ids and not checked:
            raise KeyUnavailable("The keys are only those of ids. Add the master keys in use.")
        for key_id in set(self.retired) & set(checked):
            raise KeyUnavailable(
                f"Key {key_id} is both retired and in the ring. Take out the master key, or to"
                f" bring it back, the entries that start with `{key_id}@`."
                " A new key needs an id that no key has had."
            )
        if not checked:
            raise KeyUnavailable(f"No key was given, and there is no default. {HOW_TO_MAKE_A_KEY}")
        self._keys = dict(sorted(checked.items()))
        self._primary = max(checked) if primary is None else checked_id(primary)
        if self._primary not in checked:
            raise KeyUnavailable(f"The primary key, {self._primary}, is not among the keys.")
        digest = hashlib.sha256(b"sqla-searchcrypt keyring" + self._primary.to_bytes(2))
        for key_id, key in self._keys.items():
            digest.update(key_id.to_bytes(2) + key)
        for of, keys in sorted(self._for_ids.items()):
            digest.update(bytes(2) + id_entry(of, keys).encode())
        self._fingerprint = digest.digest()

    @classmethod
    def parse(cls, text: str | bytes) -> Self:
        """Read `<64 hex>` (id 1) or `2:<hex>,1:<hex>`, of at most 64 KiB.

        Commas or line ends separate entries. The entry `primary=1` keeps key 1 encrypting, so
        that every process can be given key 2 before any of them writes with it.
        """
        # Hex may spell any bytes, so that data under another program's poor key can be rotated.
        return cls._of(parse_keys(text))

    @classmethod
    def _of(cls, parsed: Parsed) -> Self:
        ring = cls.__new__(cls)
        ring._hold(parsed)
        return ring

    @classmethod
    def _of_owner(cls, key: bytes) -> Self:
        """Makes the ring of an owner in a key store: key 1, which also serves for every other id.

        An index names a master key by id, and must work on when that master key is replaced.
        """
        ring = cls._of(Parsed({1: key}, None, {}))
        ring._has_every_id = True
        ring._fingerprint = hashlib.sha256(b"sqla-searchcrypt owner" + key).digest()
        return ring

    def __contains__(self, key_id: int) -> bool:
        """Tells whether `master(key_id)` has a key to give."""
        return self._has_every_id or key_id in self._keys

    @property
    def primary(self) -> int:
        """The id of the key that encrypts."""
        return self._primary

    @property
    def ids(self) -> tuple[int, ...]:
        """The ids of all master keys, in ascending order."""
        return tuple(self._keys)

    @property
    def retired(self) -> tuple[int, ...]:
        """The keys of which the ring holds only what ids need."""
        return tuple(sorted({of.key_id for of in self._for_ids}))

    def master(self, key_id: int) -> bytes:
        """The secret bytes of one key."""
        if self._has_every_id:
            return self._keys[1]
        if key_id not in self._keys:
            raise self._absent(key_id, f"a new index, call set_index_key(models, {self._primary})")
        return self._keys[key_id]

    def id_keys(self, key_id: int, table: str, column: str) -> IdSecrets:
        """The keys of one id column, also if the key is retired.

        For example, `IdCodec("uuid8", *ring.id_keys(1, "patient", "id"))`.
        """
        if key_id in self._keys:
            return hierarchy.id_keys(self._keys[key_id], table, column)
        if keys := self._for_ids.get(IdColumn(key_id, table, column)):
            return keys
        if key_id in self.retired:
            raise KeyUnavailable(
                f"Key {key_id} is retired, and the ring keeps nothing for the ids of"
                f" {table}.{column}. If the column was renamed, give it key_name=. If its ids are"
                f" older than the retirement, run `searchcrypt retire {key_id}` again on the old"
                f" ring, with all models. Only if it is new, give it key_id={self._primary}."
            )
        raise self._absent(key_id, f"a new column, give it key_id={self._primary}")

    def _absent(self, key_id: int, for_new_use: str) -> KeyUnavailable:
        state = "retired, and so " if checked_id(key_id) in self.retired else ""
        advice = "Add it from where the application, or a backup, has it; a new key will not do."
        if key_id < self._primary:
            advice = f"If rows, indexes or ids still use it, put it back. Only for {for_new_use}."
        return KeyUnavailable(
            f"Key {key_id} is {state}not in the key ring, whose ids are"
            f" {', '.join(map(str, self._keys))}. {advice}"
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Keyring):
            return NotImplemented
        return hmac.compare_digest(self._fingerprint, other._fingerprint)

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __repr__(self) -> str:
        retired = f" retired={list(self.retired)}" if self._for_ids else ""
        return f"<Keyring ids={list(self._keys)} primary={self._primary}{retired}>"


def checked_id(key_id: object) -> int:
    # Not quoted in the error: a mapping written the wrong way round has keys for ids.
    if isinstance(key_id, bool) or not isinstance(key_id, int) or not 1 <= key_id <= MAX_KEY_ID:
        raise KeyUnavailable(f"A key id must be an integer from 1 to {MAX_KEY_ID}.")
    return int(key_id)


def _checked_key(key_id: int, key: object) -> bytes:
    if isinstance(key, bytes | bytearray | memoryview):
        if len(secret := bytes(key)) == KEY_BYTES:
            return secret
        found = f"{len(secret)} bytes"
    else:
        found = type(key).__name__
    raise KeyUnavailable(
        f"Key {key_id} must be {KEY_BYTES} random bytes, not {found}. Keyring.parse reads hex; "
        f"a passphrase or a KMS ARN is not a key. {HOW_TO_MAKE_A_KEY}"
    )
