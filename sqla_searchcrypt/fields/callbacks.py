"""Calls the application's own functions on plaintext."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqla_searchcrypt.errors import InvalidValue


def guarded(function: Callable[..., Any], *args: Any) -> Any:
    """Calls the application's function, whose own error may quote the value."""
    try:
        return function(*args)
    except Exception as error:
        failure = type(error).__name__
    # Raised out here, so that the function's own error is not chained.
    name = getattr(function, "__qualname__", type(function).__name__)
    raise InvalidValue(f"{name} raised {failure} for the value")
