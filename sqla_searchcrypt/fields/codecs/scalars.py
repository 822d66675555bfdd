"""Unboxes NumPy's scalars, as pandas hands them out, without importing NumPy."""

from contextlib import suppress
from typing import Any


def unboxed(value: Any) -> Any:
    """Returns the Python value that a NumPy scalar equals, and anything else as it is."""
    if type(value).__module__ != "numpy" or getattr(value, "ndim", None) != 0:
        return value
    if value.dtype.kind not in "mM":
        return value.item()
    # In other units, item() gives a bare count. Months are no number of microseconds.
    with suppress(TypeError, OverflowError):
        microseconds = value.astype(f"{value.dtype.kind}8[us]")
        if microseconds == value and not isinstance(item := microseconds.item(), int):
            return item
    return value
