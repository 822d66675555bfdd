"""Indexes that look inside a value. A ciphertext or a term gives them nothing to work on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from sqla_searchcrypt.migrate.obstacles import Obstacle


def special_kind(options: Mapping[str, Any]) -> str:
    """Such as FULLTEXT, from an index's keywords. Empty for one that compares whole values."""
    for option, value in options.items():
        if option.endswith(("_prefix", "_using")) and value:
            if str(value).lower() not in ("btree", "hash", "unique"):
                return str(value).upper()
        elif option == "postgresql_ops" and value:
            return ", ".join(value.values())
    return ""


def special_obstacle(table: str, column: str, index: str, kind: str) -> Obstacle:
    return Obstacle(
        f"{table}.{column}",
        f"the {kind} index {index} cannot look inside an encrypted column",
        "take the column out of it, in the model and in the script",
    )
