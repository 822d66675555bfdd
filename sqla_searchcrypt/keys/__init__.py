"""Key rings, where they come from, and which one is in use."""

from sqla_searchcrypt.keys.active import (
    active_keyring,
    configure,
    current_tenant,
    derived,
    first_tenant,
    tenant,
)
from sqla_searchcrypt.keys.keyring import Keyring, generate_key
from sqla_searchcrypt.keys.kms import KmsProvider
from sqla_searchcrypt.keys.providers import EnvironmentProvider, FileProvider, KeyProvider
from sqla_searchcrypt.keys.vault import VaultProvider

__all__ = [
    "EnvironmentProvider",
    "FileProvider",
    "KeyProvider",
    "Keyring",
    "KmsProvider",
    "VaultProvider",
    "active_keyring",
    "configure",
    "current_tenant",
    "derived",
    "first_tenant",
    "generate_key",
    "tenant",
]
