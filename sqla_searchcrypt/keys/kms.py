"""Master keys that are stored wrapped by AWS KMS."""

import base64
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from sqla_searchcrypt.crypto.forking import delaying_forks
from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys.keyring import Keyring, checked_id
from sqla_searchcrypt.keys.kms_causes import cause_of
from sqla_searchcrypt.keys.parsing import KEY_BYTES, Parsed, parse_keys
from sqla_searchcrypt.keys.providers import LoadedOnce
from sqla_searchcrypt.keys.wrapped import HOW_TO_WRAP, blobs_of, holds_hex_key

_REGION_IN_ARN = re.compile(r"arn:[^:]+:kms:([^:]+):")
_MAX_PLAINTEXT_BYTES = 4096  # KMS's own limit

_unwrapping = ContextVar("searchcrypt_unwrapping", default=False)


class KmsProvider:
    """Master keys by id, each a KMS `CiphertextBlob` (bytes or base64) of 32 bytes.

    They are unwrapped at first use and then kept, so reuse the provider. `client` is a boto3 KMS
    client, by default one from boto3's own configuration. `encryption_context` is the one that
    the keys were wrapped with. `kms_key_id` refuses keys that any other KMS key wrapped; if it
    is an ARN, the default client calls its region. A retired key keeps its id, with the value
    that `searchcrypt retire` wrote.
    """

    def __init__(
        self,
        wrapped_keys: Mapping[int, bytes | str],
        primary: int | None = None,
        *,
        client: Any = None,
        encryption_context: Mapping[str, str] | None = None,
        kms_key_id: str | None = None,
    ) -> None:
        if not isinstance(wrapped_keys, Mapping) or not wrapped_keys:
            raise KeyUnavailable(f"KmsProvider takes wrapped keys by id. {HOW_TO_WRAP}")
        self._blobs = {
            checked_id(key_id): blobs_of(key_id, given) for key_id, given in wrapped_keys.items()
        }
        self._primary = primary
        self._client = client
        self._options: dict[str, object] = {}
        if encryption_context:
            self._options["EncryptionContext"] = dict(encryption_context)
        if kms_key_id is not None:
            if holds_hex_key(str(kms_key_id).encode(errors="replace")):
                raise KeyUnavailable("kms_key_id takes a KMS key's id, alias or ARN, never a key.")
            self._options["KeyId"] = kms_key_id
        self._keyring = LoadedOnce(self._unwrap_all)

    def __call__(self) -> Keyring:
        return self._keyring()

    def _wrap(self, key_id: int, entries: Sequence[str]) -> str:
        """A retired key's entries, wrapped by the KMS key that wraps the primary key."""
        client, primary = self._connect(), self().primary
        kms_key = self._decrypt(client, primary, self._blobs[primary][0])["KeyId"]
        blobs = []
        for text in _joined(entries):
            plaintext = text.encode()
            answer = self._call(
                client.encrypt, "wrap the keys of the ids", Plaintext=plaintext, KeyId=kms_key
            )
            blobs.append(base64.b64encode(answer["CiphertextBlob"]).decode())
        wrapped, found = ",".join(blobs), Parsed({}, None, {})
        # The operator is about to deploy it, so it is read back as the application will read it.
        for blob in blobs_of(key_id, wrapped):
            _read_into(found, key_id, self._decrypt(client, key_id, blob)["Plaintext"])
        return wrapped

    def _connect(self) -> Any:
        if self._client is not None:
            return self._client
        arn = _REGION_IN_ARN.match(str(self._options.get("KeyId")))
        return _default_client(arn[1] if arn else None)

    @delaying_forks()  # boto3 imports as it goes.
    def _unwrap_all(self) -> Keyring:
        client, found = self._connect(), Parsed({}, self._primary, {})
        for key_id, blobs in self._blobs.items():
            for blob in blobs:
                _read_into(found, key_id, self._decrypt(client, key_id, blob)["Plaintext"])
        ring = Keyring._of(found)
        ring._source = self
        return ring

    def _decrypt(self, client: Any, key_id: int, blob: bytes) -> Any:
        return self._call(client.decrypt, f"unwrap key {key_id}", CiphertextBlob=blob)

    def _call(self, method: Any, purpose: str, **arguments: Any) -> Any:
        try:
            with _bodies_unlogged():
                return method(**self._options | arguments)
        except Exception as error:
            cause = cause_of(error)
        if "Plaintext" in arguments:
            cause = cause.replace("kms:Decrypt", "kms:Encrypt")
        raise KeyUnavailable(f"Cannot {purpose} with AWS KMS: {cause}.")


def _read_into(found: Parsed, key_id: int, plaintext: bytes) -> None:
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
        cause = "it holds several master keys; wrap each by itself, and give it under its own id"
    else:
        found.masters.update((key_id, key) for key in held.masters.values())
        found.for_ids.update(held.for_ids)
        return
    raise KeyUnavailable(f"Cannot unwrap key {key_id} with AWS KMS: {cause}.")


def _joined(entries: Sequence[str]) -> list[str]:
    texts: list[str] = []
    for entry in entries:
        if texts and len(texts[-1]) + 1 + len(entry) <= _MAX_PLAINTEXT_BYTES:
            texts[-1] += f",{entry}"
        else:
            texts.append(entry)
    return texts


def _default_client(region: str | None) -> Any:
    try:
        import boto3
        from botocore.config import Config
        from botocore.session import get_session

        # A statement is waiting, and botocore's defaults could hold it for minutes.
        # Whatever is set here beats the operator's settings, so theirs are asked for first.
        settings = get_session()
        attempts = settings.get_config_variable("max_attempts")
        retries = {"total_max_attempts": 3 if attempts is None else attempts}
        config = Config(connect_timeout=5, read_timeout=10, retries=retries)
        return boto3.Session(botocore_session=settings).client("kms", region, config=config)
    except ImportError:
        cause = "boto3 is missing; install this package with its `kms` extra"
    except Exception as error:
        cause = cause_of(error)
    raise KeyUnavailable(f"Cannot use AWS KMS: {cause}.")


@contextmanager
def _bodies_unlogged() -> Iterator[None]:
    """At DEBUG level botocore logs each request and response, and our response holds the key."""
    for name in ("botocore.endpoint", "botocore.parsers"):
        logging.getLogger(name).addFilter(_is_not_unwrapping)
    token = _unwrapping.set(True)
    try:
        yield
    finally:
        _unwrapping.reset(token)


def _is_not_unwrapping(record: logging.LogRecord) -> bool:
    return not _unwrapping.get()
