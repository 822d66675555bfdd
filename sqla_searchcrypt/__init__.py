"""Encrypts SQLAlchemy's columns, and keeps them searchable."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from sqla_searchcrypt.columns import events as _events
from sqla_searchcrypt.columns.compound import CompoundIndex
from sqla_searchcrypt.columns.defaults import set_defaults
from sqla_searchcrypt.columns.index_keys import set_index_key
from sqla_searchcrypt.columns.indexes import BlindIndex, RangeIndex, Scan, TextIndex
from sqla_searchcrypt.columns.nonces import NoncedUUID
from sqla_searchcrypt.columns.raw_sql import decrypt, term
from sqla_searchcrypt.columns.staged import Staged
from sqla_searchcrypt.columns.types import Encrypted, EncryptedString, ExternalUUID, OPEInteger
from sqla_searchcrypt.crypto import forking as _forking
from sqla_searchcrypt.crypto.blind_terms import Slow
from sqla_searchcrypt.crypto.id_codec import IdCodec
from sqla_searchcrypt.crypto.warming import warm_up
from sqla_searchcrypt.errors import (
    ConcurrentChange,
    DecryptionError,
    InvalidValue,
    KeyUnavailable,
    SchemaError,
    SearchCryptError,
    UnsupportedQuery,
)
from sqla_searchcrypt.fields import transforms
from sqla_searchcrypt.keys import (
    EnvironmentProvider,
    FileProvider,
    KeyProvider,
    Keyring,
    KmsProvider,
    VaultProvider,
    configure,
    tenant,
)
from sqla_searchcrypt.migrate import hooks as _alembic_hooks

if TYPE_CHECKING:
    from sqla_searchcrypt.maintenance.checking import check_database
    from sqla_searchcrypt.store.key_store import KeyStore
else:

    def __getattr__(name: str) -> object:
        # These bring in `rows` and more, which few applications need.
        modules = {"KeyStore": "store.key_store", "check_database": "maintenance.checking"}
        if name in modules:
            with _forking.delaying_forks():
                return getattr(_import_module(f"{__name__}.{modules[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "BlindIndex",
    "CompoundIndex",
    "ConcurrentChange",
    "DecryptionError",
    "Encrypted",
    "EncryptedString",
    "EnvironmentProvider",
    "ExternalUUID",
    "FileProvider",
    "IdCodec",
    "InvalidValue",
    "KeyProvider",
    "KeyStore",
    "KeyUnavailable",
    "Keyring",
    "KmsProvider",
    "NoncedUUID",
    "OPEInteger",
    "RangeIndex",
    "Scan",
    "SchemaError",
    "SearchCryptError",
    "Slow",
    "Staged",
    "TextIndex",
    "UnsupportedQuery",
    "VaultProvider",
    "check_database",
    "configure",
    "decrypt",
    "set_defaults",
    "set_index_key",
    "tenant",
    "term",
    "transforms",
    "warm_up",
]

_events.listen()
_alembic_hooks.register()
