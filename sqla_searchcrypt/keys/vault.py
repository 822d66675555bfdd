"""Master keys that are stored wrapped by the Transit engine of Vault or OpenBao."""

import base64
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys.parsing import MAX_TEXT_BYTES, decode_text
from sqla_searchcrypt.keys.unwrapping import UnwrappingProvider
from sqla_searchcrypt.keys.vault_causes import cause_of
from sqla_searchcrypt.keys.wrapped import holds_hex_key

# The shortest is that of 32 bytes, with a nonce and a tag.
_CIPHERTEXT = re.compile(r"vault:v[0-9]+:[A-Za-z0-9+/]{80,}={0,2}")
_NAME = r"\w(?:[\w.@-]*\w)?"


class VaultProvider(UnwrappingProvider):
    """Master keys by id, each wrapped by the Transit engine of Vault or OpenBao. For example::

        configure(VaultProvider({1: "vault:v1:..."}, key="app"))

    They are unwrapped at first use and then kept, so reuse the provider. `key` names the Transit
    key, and `mount` the engine's path. `client` is an `hvac.Client`, by default one for
    `VAULT_ADDR` and `VAULT_TOKEN`. `associated_data` is what the keys were wrapped with, before
    base64. A retired key keeps its id, with the value that `searchcrypt retire` wrote.
    """

    _service = "Vault"
    _how_to_wrap = (
        "Give a Transit ciphertext, which starts with `vault:v`. To wrap a key that is in use, put"
        " it in a file of its own and run `base64 < <file> | vault write -field=ciphertext"
        " transit/encrypt/<key> plaintext=-`. For a first key, see docs/keys.md."
    )

    def __init__(
        self,
        wrapped_keys: Mapping[int, bytes | str],
        primary: int | None = None,
        *,
        key: str,
        mount: str = "transit",
        client: Any = None,
        associated_data: bytes | str | None = None,
    ) -> None:
        super().__init__(wrapped_keys, primary)
        self._client = client
        self._options = {
            "name": _checked_name("key", key, _NAME),
            "mount_point": _checked_name("mount", mount, rf"{_NAME}(?:/{_NAME})*/?"),
        }
        if isinstance(associated_data, str):
            associated_data = associated_data.encode()
        if not isinstance(associated_data, bytes | None):
            raise KeyUnavailable("associated_data takes bytes or text.")
        if associated_data:
            self._options["associated_data"] = base64.b64encode(associated_data).decode()

    def _blobs_of(self, key_id: int, wrapped: object) -> list[bytes]:
        given = wrapped.encode(errors="replace") if isinstance(wrapped, str) else wrapped
        problem = "is not a wrapped key"
        if isinstance(given, bytes) and len(given) <= MAX_TEXT_BYTES:
            if holds_hex_key(given):
                problem += ", and seems to hold a bare one; FileProvider reads key files"
            else:
                with suppress(KeyUnavailable):
                    text = "".join(decode_text(given).split())
                    parts = [part.strip("\ufeff\"'") for part in text.split(",")]
                    if all(map(_CIPHERTEXT.fullmatch, parts)):
                        return [part.encode() for part in parts]
        raise KeyUnavailable(f"Key {key_id} {problem}. {self._how_to_wrap}")

    def _connect(self) -> Any:
        return _default_client() if self._client is None else self._client

    def _decrypt(self, client: Any, key_id: int, blob: bytes) -> bytes:
        try:
            answer = client.secrets.transit.decrypt_data(ciphertext=blob.decode(), **self._options)
            return base64.b64decode(answer["data"]["plaintext"], validate=True)
        except Exception as error:
            cause = cause_of(error, "decrypt")
        raise KeyUnavailable(f"Cannot unwrap key {key_id} with Vault: {cause}.")

    def _encrypt(self, client: Any, plaintexts: list[bytes]) -> list[str]:
        # Vault would create a key that is misnamed, but this name has just unwrapped the ring.
        texts = [base64.b64encode(plaintext).decode() for plaintext in plaintexts]
        try:
            encrypt = client.secrets.transit.encrypt_data
            return [encrypt(plaintext=t, **self._options)["data"]["ciphertext"] for t in texts]
        except Exception as error:
            cause = cause_of(error, "encrypt")
        raise KeyUnavailable(f"Cannot wrap the keys of the ids with Vault: {cause}.")


def _checked_name(argument: str, name: object, pattern: str) -> str:
    """Refuses what would change the request's path, or put a key into Vault's log."""
    is_short = isinstance(name, str) and len(name) <= 512
    if is_short and re.fullmatch(pattern, str(name)) and not holds_hex_key(str(name).encode()):
        return str(name)
    raise KeyUnavailable(
        f"{argument}= takes a name in Vault, as in key='app', mount='transit', and never a key."
    )


def _default_client() -> Any:
    # hvac would fall back on a local port, and send the token to whatever listens there.
    if not (address := os.environ.get("VAULT_ADDR")):
        raise KeyUnavailable("Cannot use Vault: VAULT_ADDR is not set; set it, or pass client=.")
    try:
        import hvac
        from requests.adapters import HTTPAdapter, Retry

        # A statement is waiting, so the time is bounded as it is for KMS.
        client = hvac.Client(address, timeout=(5, 10), namespace=os.environ.get("VAULT_NAMESPACE"))
        retries = Retry(
            total=2,
            backoff_factor=0.2,
            allowed_methods=None,
            status_forcelist=(412, 429, 500, 502, 503, 504),
            raise_on_status=False,
            respect_retry_after_header=False,
        )
        for scheme in ("http://", "https://"):
            client.adapter.session.mount(scheme, HTTPAdapter(max_retries=retries))
        return client
    except ImportError:
        cause = "hvac is missing; install this package with its `vault` extra"
    except Exception as error:
        cause = cause_of(error, "decrypt")
    raise KeyUnavailable(f"Cannot use Vault: {cause}.")
