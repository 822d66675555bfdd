"""The failures of a computation. None of them holds a value."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from sqla_searchcrypt.errors import InvalidValue, SearchCryptError, UnsupportedQuery

T = TypeVar("T")

OVERFLOW = "a result is out of range"
DIVISION_BY_ZERO = "division by zero"


class EvaluationError(InvalidValue):
    """A computation failed as it would have in the database, for the reason that `kind` gives."""

    def __init__(self, kind: str) -> None:
        super().__init__(kind)
        self.kind = kind


def unproved(what: str) -> UnsupportedQuery:
    """Returns the error for values on which the database's own answer is not known for sure."""
    return UnsupportedQuery(f"{what} cannot be computed; load the values and do it in Python")


def without_values(function: Callable[..., T], *arguments: Any) -> T:
    """Calls a function on plaintext, and replaces Python's own errors, which may quote it."""
    try:
        return function(*arguments)
    except SearchCryptError as error:
        failure = error
        failure.__context__ = failure.__cause__ = None
    except OverflowError:
        failure = EvaluationError(OVERFLOW)
    except Exception as error:
        failure = EvaluationError(f"a value does not suit the operation ({type(error).__name__})")
    # Raised out here, so that the first error is not chained.
    raise failure
