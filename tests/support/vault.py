"""Fixtures for the Vault that TEST_VAULT_URL names, which tests/with-servers starts."""

import base64
import os
import secrets

import hvac
import pytest

from tests.support.databases import missing


class Transit:
    """A Transit engine at a path of its own, with the key `app`."""

    def __init__(self, url, token):
        self.url, self.client = url, hvac.Client(url, token)
        self.mount = f"searchcrypt_{secrets.token_hex(6)}"
        self.client.sys.enable_secrets_engine("transit", path=self.mount)
        self.write("keys/app")

    def write(self, path, **fields):
        return self.client.adapter.post(f"/v1/{self.mount}/{path}", json=fields)

    def wrap(self, plaintext, **fields):
        fields = {"plaintext": plaintext, **fields}
        encoded = {name: base64.b64encode(value).decode() for name, value in fields.items()}
        return self.write("encrypt/app", **encoded)["data"]["ciphertext"]

    def client_that_may_only_decrypt(self):
        rules = {"path": {f"{self.mount}/decrypt/app": {"capabilities": ["update"]}}}
        self.client.sys.create_or_update_policy(self.mount, rules)
        token = self.client.auth.token.create(policies=[self.mount], ttl="5m")
        return hvac.Client(self.url, token["auth"]["client_token"])


@pytest.fixture
def transit(monkeypatch):
    """Leaves hvac no other Vault to find, and no other token."""
    if not (url := os.environ.get("TEST_VAULT_URL")):
        missing("TEST_VAULT_URL is not set")
    token = os.environ["TEST_VAULT_TOKEN"]
    for name in [name for name in os.environ if name.startswith("VAULT_")]:
        monkeypatch.delenv(name)
    for name, value in {"VAULT_ADDR": url, "VAULT_TOKEN": token, "no_proxy": "127.0.0.1"}.items():
        monkeypatch.setenv(name, value)
    found = Transit(url, token)
    yield found
    found.client.sys.disable_secrets_engine(found.mount)
    found.client.sys.delete_policy(found.mount)
