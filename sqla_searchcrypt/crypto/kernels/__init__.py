"""Code that is compiled for this CPU at run time. The libraries can do all of it, more slowly."""

import os


def switched_off() -> bool:
    """Whether the operator wants no cryptographic code but the libraries'."""
    return os.environ.get("SEARCHCRYPT_NO_KERNEL", "") not in ("", "0")
