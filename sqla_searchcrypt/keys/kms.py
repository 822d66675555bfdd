"""Master keys that are stored wrapped by AWS KMS."""

import base64
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys.keyring import Keyring, checked_id
from sqla_searchcrypt.keys.parsing import KEY_BYTES
from sqla_searchcrypt.keys.providers import LoadedOnce

_MAX_BLOB_BYTES = 6144  # KMS's own limit
_HOW_TO_WRAP = (
    "Give the CiphertextBlob of `aws kms generate-data-key-without-plaintext "
    "--key-spec AES_256 --key-id <KMS key>`, as bytes or base64."
)
_UNREACHABLE = "KMS is unreachable; check the network, the region and the endpoint"
_NO_CREDENTIALS = "boto3 has no valid AWS credentials"
# By KMS's error code, or by botocore's exception class where KMS gave no answer.
_CAUSES = {
    "AccessDeniedException": "access was denied; the caller needs kms:Decrypt on the KMS key",
    "InvalidCiphertextException": "the wrapped key is damaged, or the encryption context differs",
    "IncorrectKeyException": "it was wrapped by another KMS key than kms_key_id",
    "DisabledException": "the KMS key is disabled",
    "KMSInvalidStateException": "the KMS key is not usable, and may be pending deletion",
    "NotFoundException": "the KMS key does not exist in this account and region",
    "ExpiredTokenException": _NO_CREDENTIALS,
    "UnrecognizedClientException": _NO_CREDENTIALS,
    "NoCredentialsError": _NO_CREDENTIALS,
    "NoRegionError": "no AWS region is set; set AWS_DEFAULT_REGION or pass a client",
    "ConnectionClosedError": _UNREACHABLE,
    "ConnectTimeoutError": _UNREACHABLE,
    "EndpointConnectionError": _UNREACHABLE,
    "ReadTimeoutError": _UNREACHABLE,
}

_unwrapping = ContextVar("searchcrypt_unwrapping", default=False)


class KmsProvider:
    """Master keys by id, each a KMS `CiphertextBlob` (bytes or base64) of 32 bytes.

    They are unwrapped at first use and then kept, so reuse the provider. `client` is a boto3 KMS
    client, by default one from boto3's own configuration. `encryption_context` is the one that
    the keys were wrapped with. `kms_key_id` refuses keys that any other KMS key wrapped.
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
            raise KeyUnavailable(f"KmsProvider takes wrapped keys by id. {_HOW_TO_WRAP}")
        self._blobs = {
            checked_id(key_id): _blob(key_id, wrapped) for key_id, wrapped in wrapped_keys.items()
        }
        self._primary = primary
        self._client = client
        self._options: dict[str, object] = {}
        if encryption_context:
            self._options["EncryptionContext"] = dict(encryption_context)
        if kms_key_id is not None:
            self._options["KeyId"] = kms_key_id
        self._keyring = LoadedOnce(self._unwrap_all)

    def __call__(self) -> Keyring:
        return self._keyring()

    def _unwrap_all(self) -> Keyring:
        client = _default_client() if self._client is None else self._client
        keys = {key_id: self._unwrap(client, key_id) for key_id in self._blobs}
        return Keyring(keys, self._primary)

    def _unwrap(self, client: Any, key_id: int) -> bytes:
        try:
            with _responses_unlogged():
                response = client.decrypt(CiphertextBlob=self._blobs[key_id], **self._options)
        except Exception as error:
            cause = _cause(error)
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


def _blob(key_id: int, wrapped: object) -> bytes:
    blob = wrapped if isinstance(wrapped, bytes) else b""
    if isinstance(wrapped, str | bytes):
        with suppress(ValueError):
            text = wrapped if isinstance(wrapped, str) else wrapped.decode()
            blob = base64.b64decode("".join(text.split()).strip("\ufeff\"'"), validate=True)
    # A blob is longer than a bare key, raw or in hex, so a bare key is never sent anywhere.
    if not 2 * KEY_BYTES < len(blob) <= _MAX_BLOB_BYTES:
        raise KeyUnavailable(f"Key {key_id} is not a wrapped key. {_HOW_TO_WRAP}")
    return blob


def _default_client() -> Any:
    try:
        import boto3
        from botocore.config import Config

        # A statement is waiting, and botocore's defaults would hold it for minutes.
        retries = {"mode": "standard", "total_max_attempts": 3}
        config = Config(connect_timeout=5, read_timeout=10, retries=retries)
        return boto3.Session().client("kms", config=config)
    except ImportError:
        cause = "boto3 is missing; install this package with its `kms` extra"
    except Exception as error:
        cause = _cause(error)
    raise KeyUnavailable(f"Cannot use AWS KMS: {cause}.")


def _cause(error: Exception) -> str:
    response = getattr(error, "response", None)
    code = response.get("Error", {}).get("Code") if isinstance(response, dict) else None
    code = code or type(error).__name__
    return f"{_CAUSES.get(code, 'the request failed')} ({code})"


@contextmanager
def _responses_unlogged() -> Iterator[None]:
    """At DEBUG level botocore logs each response's body, and ours holds the master key."""
    logging.getLogger("botocore.parsers").addFilter(_is_not_unwrapping)
    token = _unwrapping.set(True)
    try:
        yield
    finally:
        _unwrapping.reset(token)


def _is_not_unwrapping(record: logging.LogRecord) -> bool:
    return not _unwrapping.get()
