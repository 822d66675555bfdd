"""Master keys that are stored wrapped by AWS KMS."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys.keyring import Keyring, checked_id
from sqla_searchcrypt.keys.kms_causes import cause_of
from sqla_searchcrypt.keys.parsing import KEY_BYTES
from sqla_searchcrypt.keys.providers import LoadedOnce
from sqla_searchcrypt.keys.wrapped import HOW_TO_WRAP, blob_of, holds_hex_key

_REGION_IN_ARN = re.compile(r"arn:[^:]+:kms:([^:]+):")

_unwrapping = ContextVar("searchcrypt_unwrapping", default=False)


class KmsProvider:
    """Master keys by id, each a KMS `CiphertextBlob` (bytes or base64) of 32 bytes.

    They are unwrapped at first use and then kept, so reuse the provider. `client` is a boto3 KMS
    client, by default one from boto3's own configuration. `encryption_context` is the one that
    the keys were wrapped with. `kms_key_id` refuses keys that any other KMS key wrapped; if it
    is an ARN, the default client calls its region.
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
            checked_id(key_id): blob_of(key_id, wrapped) for key_id, wrapped in wrapped_keys.items()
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

    def _unwrap_all(self) -> Keyring:
        client = self._client
        if client is None:
            arn = _REGION_IN_ARN.match(str(self._options.get("KeyId")))
            client = _default_client(arn[1] if arn else None)
        keys = {key_id: self._unwrap(client, key_id) for key_id in self._blobs}
        return Keyring(keys, self._primary)

    def _unwrap(self, client: Any, key_id: int) -> bytes:
        try:
            with _bodies_unlogged():
                response = client.decrypt(CiphertextBlob=self._blobs[key_id], **self._options)
        except Exception as error:
            cause = cause_of(error)
        else:
            key: bytes = response["Plaintext"]
            if len(key) == KEY_BYTES:
                return key
            # The output of `searchcrypt keygen` may have been wrapped as it was printed.
            with suppress(KeyUnavailable):
                if len((printed := Keyring.parse(key)).ids) == 1:
                    return printed.master(printed.primary)
            cause = f"it holds {len(key)} bytes, which are neither 32 nor 64 hex digits"
        raise KeyUnavailable(f"Cannot unwrap key {key_id} with AWS KMS: {cause}.")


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
