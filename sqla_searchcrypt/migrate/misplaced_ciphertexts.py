"""Recognizes a ciphertext in a column that is still plain, so that it is not encrypted twice.

A release that is deployed before its migration writes them, and the database converts each to the
old column's type.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.crypto.backends.gcm import header_of
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.keys import active_keyring
from sqla_searchcrypt.migrate.obstacles import Obstacle, Survey
from sqla_searchcrypt.migrate.reflected import could_store
from sqla_searchcrypt.rows.ciphertexts import keys_fit, may_be_ciphertext, sample
from sqla_searchcrypt.sql.types.storage import MYSQL

# How PostgreSQL turns bytes into text, under each setting of `bytea_output`.
_HEX = re.compile(r"\\x01(?:[0-9a-f]{2})++")
_ESCAPED = re.compile(r"\\001(?:[ -\[\]-~]|\\\\|\\[0-3][0-7]{2})++")


def is_ciphertext_of(field: Field, stored: Any, bound: Sequence[Any], dialect_name: str) -> bool:
    """Tells whether a plain column's value was encrypted for `field`, under the active keys."""
    if field.backend.is_text:
        if isinstance(stored, (bytes, memoryview)):
            stored = bytes(stored).rstrip(b"\0").decode("latin-1")  # BINARY(n) pads with zeros
        return may_be_ciphertext(stored) and keys_fit(field, stored, *bound) is True
    if isinstance(stored, str):
        if dialect_name in MYSQL and stored.startswith("\x01"):
            # The column's character set has changed or cut the rest, so only the header is left.
            return stored.startswith(header_of(active_keyring().primary).decode("latin-1"))
        stored = _as_bytes(stored)
    # A cell that was padded or cut does not decrypt, but its commitment still proves the key.
    return may_be_ciphertext(stored) and keys_fit(field, stored, *bound) is not False


def ciphertexts_under_other_keys(survey: Survey) -> Iterator[Obstacle]:
    """Warns if a column that a script is to encrypt seems to hold nothing but ciphertexts.

    Without their keys, which may be a tenant's, that cannot be proved.
    """
    table = survey.table
    for change in survey.replacements if survey.at_upgrade else ():
        stored = table.c.get(change.old.name)
        if stored is None or change.new is None or isinstance(change.old.type, Encrypted):
            continue
        if not could_store(stored, is_text=True) and not could_store(stored, is_text=False):
            continue
        values = sample(survey.connection, table.name, table.schema, stored.name)
        if values and all(map(may_be_ciphertext, values)):
            problem = "its values look like ciphertexts already"
            hint = "if they are, undo this revision, and use declare_column() in its place"
            yield Obstacle(f"{table.fullname}.{stored.name}", problem, hint, stops=False)


def _as_bytes(text: str) -> bytes | None:
    if _HEX.fullmatch(text):
        return bytes.fromhex(text[2:])
    if _ESCAPED.fullmatch(text):
        return text.encode().decode("unicode_escape").encode("latin-1")
    return None
