"""Holds code that is compiled for this CPU at run time, to do the libraries' work faster."""

import os


def switched_off() -> bool:
    """Tells whether the operator wants no cryptographic code but the libraries'."""
    return os.environ.get("SEARCHCRYPT_NO_KERNEL", "") not in ("", "0")
