"""Master keys that are stored wrapped by AWS KMS."""

import base64
import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys.kms_causes import cause_of
from sqla_searchcrypt.keys.unwrapping import UnwrappingProvider
from sqla_searchcrypt.keys.wrapped import HOW_TO_WRAP, blobs_of, holds_hex_key

_REGION_IN_ARN = re.compile(r"arn:[^:]+:kms:([^:]+):")

_unwrapping = ContextVar("searchcrypt_unwrapping", default=False)


class KmsProvider(UnwrappingProvider):
    """Master keys by id, each a KMS `CiphertextBlob` (bytes or base64) of 32 bytes.

    They are unwrapped at first use and then kept, so reuse the provider. `client` is a boto3 KMS
    client, by default one from boto3's own configuration. `encryption_context` is the one that
    the keys were wrapped with. `kms_key_id` refuses keys that any other KMS key wrapped; if it
    is an ARN, the default client calls its region. A retired key keeps its id, with the value
    that `searchcrypt retire` wrote. For example::

        configure(KmsProvider({1: wrapped}, encryption_context={"app": "clinic"}))
    """

    _service = "AWS KMS"
    _how_to_wrap = HOW_TO_WRAP

    def __init__(
        self,
        wrapped_keys: Mapping[int, bytes | str],
        primary: int | None = None,
        *,
        client: Any = None,
        encryption_context: Mapping[str, str] | None = None,
        kms_key_id: str | None = None,
    ) -> None:
        super().__init__(wrapped_keys, primary)
        self._client = client
        self._options: dict[str, object] = {}
        if encryption_context:
            self._options["EncryptionContext"] = dict(encryption_context)
        if kms_key_id is not None:
            if holds_hex_key(str(kms_key_id).encode(errors="replace")):
                raise KeyUnavailable("kms_key_id takes a KMS key's id, alias or ARN, never a key.")
            self._options["KeyId"] = kms_key_id

    def _blobs_of(self, key_id: int, wrapped: object) -> list[bytes]:
        return blobs_of(key_id, wrapped)

    def _connect(self) -> Any:
        if self._client is not None:
            return self._client
        arn = _REGION_IN_ARN.match(str(self._options.get("KeyId")))
        return _default_client(arn[1] if arn else None)

    def _decrypt(self, client: Any, key_id: int, blob: bytes) -> bytes:
        return bytes(self._call_decrypt(client, key_id, blob)["Plaintext"])

    def _encrypt(self, client: Any, plaintexts: list[bytes]) -> list[str]:
        primary = self().primary
        kms_key = self._call_decrypt(client, primary, self._blobs[primary][0])["KeyId"]
        answers = (
            self._call(client.encrypt, "wrap the keys of the ids", Plaintext=text, KeyId=kms_key)
            for text in plaintexts
        )
        return [base64.b64encode(answer["CiphertextBlob"]).decode() for answer in answers]

    def _call_decrypt(self, client: Any, key_id: int, blob: bytes) -> Any:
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
