"""Reads a wrapped key, and refuses a bare one before it can be sent anywhere."""

import base64
import re
from contextlib import suppress

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys.parsing import KEY_BYTES, MAX_TEXT_BYTES, decode_text

HOW_TO_WRAP = (
    "Give a CiphertextBlob, as bytes or base64. To wrap a key that is in use, put it in a file of"
    " its own and run `aws kms encrypt --key-id <KMS key> --plaintext fileb://<file> --query"
    " CiphertextBlob --output text`. For a first key, see docs/keys.md."
)

_MAX_BLOB_BYTES = 6144  # KMS's own limit
# Most of a key in hex. A blob has this by chance less than once in 10**20, even in base64.
_HEX_KEY = re.compile(rb"(?:[0-9a-fA-F][\s:]?){48}")
# A key in base64, as in the JSON that `aws kms generate-data-key` prints, or in a PEM block.
_OTHER_KEY = re.compile(rb"[\w+/-]{43}=|-----BEGIN")
_SEVERAL = re.compile(r"""[\w\s+/="'\ufeff]+(,[\w\s+/="']+)+""", re.ASCII)


def blobs_of(key_id: int, wrapped: object) -> list[bytes]:
    """The entries of a retired key may need several blobs, which commas separate."""
    given = wrapped.encode(errors="replace") if isinstance(wrapped, str) else wrapped
    if isinstance(given, bytes) and len(given) <= MAX_TEXT_BYTES and not holds_hex_key(given):
        with suppress(KeyUnavailable):
            if _SEVERAL.fullmatch(text := decode_text(given)):
                return [_blob_of(key_id, part) for part in text.split(",")]
    return [_blob_of(key_id, wrapped)]


def _blob_of(key_id: int, wrapped: object) -> bytes:
    given = wrapped.encode(errors="replace") if isinstance(wrapped, str) else wrapped
    if not isinstance(given, bytes) or len(given) > MAX_TEXT_BYTES:
        given = b""
    blob = given if isinstance(wrapped, bytes) else b""
    with suppress(ValueError, KeyUnavailable):
        text = "".join(decode_text(given).split()).strip("\ufeff\"'")
        blob = base64.b64decode(text, validate=True)
    # Hex is valid base64 too, so both what was given and what it decodes to are searched.
    if holds_hex_key(given) or holds_hex_key(blob) or _OTHER_KEY.search(_narrowed(blob)):
        problem = "is not a wrapped key, and seems to hold a bare one; FileProvider reads key files"
    elif not 2 * KEY_BYTES < len(blob) <= _MAX_BLOB_BYTES:
        problem = "is not a wrapped key"
    else:
        return blob
    raise KeyUnavailable(f"Key {key_id} {problem}. {HOW_TO_WRAP}")


def holds_hex_key(data: bytes) -> bool:
    return _HEX_KEY.search(_narrowed(data)) is not None


def _narrowed(data: bytes) -> bytes:
    """UTF-16 and UTF-32 are ASCII with zeros in between."""
    return data.replace(b"\0", b"")
