"""Arguments of `create_engine()` that a dialect keeps under private names."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy.engine import Dialect


def json_serializer(dialect: Dialect) -> Callable[[Any], Any] | None:
    return getattr(dialect, "_json_serializer", None)


def json_deserializer(dialect: Dialect) -> Callable[[str], Any] | None:
    return getattr(dialect, "_json_deserializer", None)


def reads_inet_as_text(dialect: Dialect) -> bool:
    """Returns whether the driver gives text for an INET, as psycopg2 always does."""
    native = getattr(dialect, "_native_inet_types", None)
    return getattr(dialect, "driver", None) == "psycopg2" if native is None else not native
