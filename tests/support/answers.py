"""Results in a form that tells types, scales and column names apart when they are compared."""

from decimal import Decimal

import pytest
from sqlalchemy.engine import Row


def exactly(value):
    """Returns a value with its type. A float's last digits depend on the order of summing."""
    if isinstance(value, (list, tuple, Row)):
        return [exactly(item) for item in value]
    if isinstance(value, float):
        return float, pytest.approx(value, rel=1e-12)
    return type(value), str(value) if isinstance(value, Decimal) else value


def assert_alike(found, expected):
    """Fails with both answers, unless they are equal in values, types and order."""
    assert len(found) == len(expected), f"{found} != {expected}"
    for row, wanted in zip(found, expected, strict=True):
        assert exactly(row) == exactly(wanted), f"{row} != {wanted}"
