"""Converts Python values to the bytes that are encrypted, hashed and ordered.

Each codec's docstring gives its layout. Layouts and probes are fixed for good: stored rows and
the names of indexes depend on them.
"""

from sqla_searchcrypt.fields.codecs.choosing import codec_for
from sqla_searchcrypt.fields.codecs.codec import MAX_VALUE_BYTES, Codec

__all__ = ["MAX_VALUE_BYTES", "Codec", "codec_for"]
