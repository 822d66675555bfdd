"""Why a call to Vault failed, in words of our own, since an error's text may quote anything."""

_DAMAGED = "the wrapped key is damaged, or key= or associated_data= is not what it was wrapped with"
_DENIED = (
    "permission was denied; set or renew the token, which needs `update` on"
    " <mount>/{operation}/<key>"
)
_BAD_ADDRESS = "the address is malformed; write VAULT_ADDR as https://host:8200"
_NOT_VAULT = "the answer is not Transit's; check the address, any proxy, and mount="
_TEMPORARY = "Vault has a fault of its own for now; try again"
_UNREACHABLE = "Vault is unreachable; check the network, any proxy, and the address"

# Vault has one status for most faults, so only its message tells them apart.
_BY_MESSAGE = {
    "key not found": "the Transit key does not exist; check key=, mount= and the namespace",
    "too old": (
        "the Transit key's min_decryption_version excludes it; lower that, and wrap it again with"
        " <mount>/rewrap/<key>"
    ),
    "too new": "the Transit key lacks the version that wrapped it; check key= and the address",
    "missing 'context'": "the Transit key is derived; use one that is not, and associated_data=",
    "not supported for key type": "the Transit key is of a type that does not encrypt",
    "message authentication failed": _DAMAGED,
    "invalid ciphertext": _DAMAGED,
    "is sealed": "Vault is sealed; unseal it",
    "http request to an https server": "Vault expects TLS; start the address with https://",
}
# The classes, or base classes, of the exceptions of hvac and requests.
_BY_CLASS = {
    "BadGateway": _TEMPORARY,
    "ConnectionError": _UNREACHABLE,
    "Forbidden": _DENIED,
    "InternalServerError": _TEMPORARY,
    "InvalidHeader": "the token or the namespace has a line end or a space in it",
    "InvalidPath": "no Transit engine is at that path; check mount= and the namespace",
    "InvalidSchema": _BAD_ADDRESS,
    "InvalidURL": _BAD_ADDRESS,
    "KeyError": _NOT_VAULT,
    "MissingSchema": _BAD_ADDRESS,
    "PreconditionFailed": _TEMPORARY,
    "RateLimitExceeded": "Vault is limiting requests; reuse the provider, or raise the quota",
    "SSLError": "the TLS connection to Vault failed; check the address and VAULT_CACERT",
    "Timeout": _UNREACHABLE,
    "TypeError": _NOT_VAULT,
    "Unauthorized": _DENIED,
    "VaultDown": "Vault is sealed or down for maintenance",
    "VaultNotInitialized": "Vault is not initialized; check the address",
}


def cause_of(error: Exception, operation: str) -> str:
    """Explains an error of Transit's `operation`, which is "encrypt" or "decrypt"."""
    message = str(error).lower()
    causes = [cause for words, cause in _BY_MESSAGE.items() if words in message]
    causes += [_BY_CLASS[cls.__name__] for cls in type(error).__mro__ if cls.__name__ in _BY_CLASS]
    cause = causes[0].format(operation=operation) if causes else "the request failed"
    return f"{cause} ({type(error).__name__})"
