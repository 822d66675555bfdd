"""What the providers have in common whose master keys an outside service unwraps."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar

from sqla_searchcrypt.crypto.forking import delaying_forks
from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys.keyring import Keyring, checked_id
from sqla_searchcrypt.keys.parsing import KEY_BYTES, Parsed, parse_keys
from sqla_searchcrypt.keys.providers import LoadedOnce

_MAX_PLAINTEXT_BYTES = 4096  # KMS's own limit


class UnwrappingProvider(ABC):
    """Unwraps its keys at first use, and wraps what `searchcrypt retire` keeps of one."""

    _service: ClassVar[str]
    _how_to_wrap: ClassVar[str]

    def __init__(self, wrapped_keys: Mapping[int, bytes | str], primary: int | None) -> None:
        if not isinstance(wrapped_keys, Mapping) or not wrapped_keys:
            name = type(self).__name__
            raise KeyUnavailable(f"{name} takes wrapped keys by id. {self._how_to_wrap}")
        self._blobs = {
            checked_id(key_id): self._blobs_of(key_id, given)
            for key_id, given in wrapped_keys.items()
        }
        self._primary = primary
        self._keyring = LoadedOnce(self._unwrap_all)

    def __call__(self) -> Keyring:
        return self._keyring()

    @abstractmethod
    def _blobs_of(self, key_id: int, wrapped: object) -> list[bytes]:
        """Reads a wrapped value's ciphertexts, and refuses a bare key before it can be sent."""

    @abstractmethod
    def _connect(self) -> Any:
        """Returns the service's client."""

    @abstractmethod
    def _decrypt(self, client: Any, key_id: int, blob: bytes) -> bytes:
        """Unwraps one ciphertext, or raises `KeyUnavailable` with the cause."""

    @abstractmethod
    def _encrypt(self, client: Any, plaintexts: list[bytes]) -> list[str]:
        """Wraps each plaintext with the service's key that wraps the primary key."""

    def _wrap(self, key_id: int, entries: Sequence[str]) -> str:
        """Wraps a retired key's entries, as the value that takes the key's place."""
        client, found = self._connect(), Parsed({}, None, {})
        wrapped = ",".join(self._encrypt(client, [text.encode() for text in _joined(entries)]))
        # The operator is about to deploy it, so it is read back as the application will read it.
        for blob in self._blobs_of(key_id, wrapped):
            self._read_into(found, key_id, self._decrypt(client, key_id, blob))
        return wrapped

    @delaying_forks()  # The clients import as they go.
    def _unwrap_all(self) -> Keyring:
        client, found = self._connect(), Parsed({}, self._primary, {})
        for key_id, blobs in self._blobs.items():
            for blob in blobs:
                self._read_into(found, key_id, self._decrypt(client, key_id, blob))
        ring = Keyring._of(found)
        ring._source = self
        return ring

    def _read_into(self, found: Parsed, key_id: int, plaintext: bytes) -> None:
        held = Parsed({key_id: plaintext}, None, {})
        if len(plaintext) == KEY_BYTES:
            Keyring(held.masters)  # refuses a passphrase
        else:
            held = Parsed({}, None, {})
            # The output of `searchcrypt keygen` may have been wrapped as it was printed.
            with suppress(KeyUnavailable):
                held = parse_keys(plaintext)
        if not held.masters and not held.for_ids:
            cause = f"it holds {len(plaintext)} bytes, which are neither 32 nor 64 hex digits"
        elif len(held.masters) + (key_id in found.masters) > 1:
            cause = (
                "it holds several master keys; wrap each by itself, and give it under its own id"
            )
        else:
            found.masters.update((key_id, key) for key in held.masters.values())
            found.for_ids.update(held.for_ids)
            return
        raise KeyUnavailable(f"Cannot unwrap key {key_id} with {self._service}: {cause}.")


def _joined(entries: Sequence[str]) -> list[str]:
    texts: list[str] = []
    for entry in entries:
        if texts and len(texts[-1]) + 1 + len(entry) <= _MAX_PLAINTEXT_BYTES:
            texts[-1] += f",{entry}"
        else:
            texts.append(entry)
    return texts
