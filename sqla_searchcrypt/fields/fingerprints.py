"""Names each index's B-tree after its settings, so that a migration can tell when they change."""

from __future__ import annotations

from hashlib import sha256

from sqla_searchcrypt.fields.indexes import Terms

_MAX_NAME_BYTES = 63


def index_name(table: str, index: Terms) -> str:
    settings = [index.key_id, index.size, [field.key_name for field in index.fields]]
    digest = sha256(repr([table, index.column, settings]).encode()).hexdigest()[:8]
    stem = f"ix_{table}_{index.column}".encode()[: _MAX_NAME_BYTES - 9]
    return f"{stem.decode(errors='ignore')}_{digest}"
