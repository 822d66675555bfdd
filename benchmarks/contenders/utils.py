"""SQLAlchemy-Utils' AES-GCM. Its ciphertexts are random, so no index could serve them."""

import os

from sqlalchemy import Column, Integer, String
from sqlalchemy_utils import StringEncryptedType
from sqlalchemy_utils.types.encrypted.encrypted_type import AesGcmEngine


def columns(unique, rows):
    key = os.environ["BENCHMARK_KEY"]
    return tuple(Column(StringEncryptedType(kind, key, AesGcmEngine)) for kind in (String, Integer))
