"""`VaultProvider`, against a real Vault wherever one can be made to give the answer."""

import base64
import json
import logging
import socket
import sys
import threading
import traceback
from http.server import BaseHTTPRequestHandler, HTTPServer

import hvac
import pytest

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys import Keyring, VaultProvider
from tests.support.rings import KEY_1, KEY_2
from tests.support.vault import transit

__all__ = ["transit"]

WELL_FORMED = "vault:v1:" + "x" * 80


def provider(transit, wrapped, **options):
    return VaultProvider(wrapped, **{"key": "app", "mount": transit.mount} | options)


def refusal(provider):
    with pytest.raises(KeyUnavailable) as raised:
        provider()
    assert raised.value.__context__ is None
    return str(raised.value)


def test_keys_are_unwrapped_lazily_and_once(transit):
    wrapped, calls = {1: transit.wrap(KEY_1), 2: transit.wrap(KEY_2)}, []
    transit.client.adapter.session.hooks["response"].append(lambda *_, **__: calls.append(1))
    keys = provider(transit, wrapped, primary=1, client=transit.client)
    assert not calls
    assert keys() == keys() == Keyring({1: KEY_1, 2: KEY_2}, primary=1)
    assert len(calls) == 2


def test_the_default_client_unwraps_what_shells_and_editors_save(transit):
    wrapped = {
        1: f'"{transit.wrap(KEY_1)}"\r\n'.encode("utf-16"),
        2: transit.wrap(f"{KEY_2.hex()}\n".encode()) + "\n",
        3: transit.write("datakey/wrapped/app")["data"]["ciphertext"],
    }
    ring = provider(transit, wrapped)()
    assert (ring.ids, ring.master(1), ring.master(2)) == ((1, 2, 3), KEY_1, KEY_2)


def test_the_associated_data_must_match(transit):
    wrapped = {1: transit.wrap(KEY_1, associated_data=b"clinic")}
    assert provider(transit, wrapped, associated_data="clinic")().master(1) == KEY_1
    for other in (None, b"shop"):
        assert "associated_data=" in refusal(provider(transit, wrapped, associated_data=other))


def test_each_of_vaults_refusals_has_its_cause(transit):
    wrapped = {7: transit.wrap(KEY_1)}
    transit.write("keys/other")
    transit.write("keys/derived", derived=True)
    transit.write("keys/signing", type="ed25519")
    for options, cause in [
        ({"key": "ap"}, "does not exist"),
        ({"key": "other"}, "not what it was wrapped with"),
        ({"key": "derived"}, "is derived"),
        ({"key": "signing"}, "does not encrypt"),
        ({"mount": "nowhere"}, "no Transit engine"),
        ({"client": hvac.Client(transit.url, "expired")}, "`update` on <mount>/decrypt/<key>"),
    ]:
        said = refusal(provider(transit, wrapped, **options))
        assert said.startswith("Cannot unwrap key 7 with Vault") and cause in said
    assert "lacks the version" in refusal(provider(transit, {7: "vault:v9" + wrapped[7][8:]}))
    assert "ap" not in transit.client.list(f"{transit.mount}/keys")["data"]["keys"]


def test_a_version_that_is_too_old_is_explained_and_the_failure_is_not_kept(transit):
    keys = provider(transit, {1: transit.wrap(KEY_1)})
    transit.write("keys/app/rotate")
    transit.write("keys/app/config", min_decryption_version=2)
    assert "min_decryption_version" in refusal(keys)
    transit.write("keys/app/config", min_decryption_version=1)
    assert keys().master(1) == KEY_1


def test_what_is_wrapped_must_be_a_key(transit):
    assert "holds 40 bytes" in refusal(provider(transit, {1: transit.wrap(bytes(range(40)))}))
    words = transit.wrap(b"correct horse battery staple 123")
    assert "passphrase" in refusal(provider(transit, {1: words}))


def test_no_log_or_repr_holds_the_key(transit, caplog):
    keys = provider(
        transit, {1: transit.wrap(KEY_1)}, client=transit.client_that_may_only_decrypt()
    )
    caplog.set_level(logging.DEBUG)
    assert keys().master(1) == KEY_1
    shown = caplog.text + repr(keys) + repr(vars(keys))
    assert "/decrypt/app" in shown
    for spelling in (KEY_1.hex(), base64.b64encode(KEY_1).decode(), repr(KEY_1)):
        assert spelling not in shown


@pytest.mark.parametrize(
    "given",
    [
        KEY_1,
        KEY_1.hex(),
        f"vault:v1:{KEY_1.hex() * 2}",
        b"vault:v1:" + base64.b64encode(KEY_1),
        "",
        None,
        WELL_FORMED + "x" * 70_000,
    ],
    ids=range(7),
)
def test_what_is_not_a_wrapped_key_is_never_sent(given):
    with pytest.raises(KeyUnavailable, match="Key 1 is not a wrapped key") as raised:
        VaultProvider({1: given}, key="app")
    assert KEY_1.hex() not in "".join(traceback.format_exception(raised.value))


@pytest.mark.parametrize("name", ["", "../sys", "a?b", None, KEY_1.hex()], ids=range(5))
def test_a_name_is_only_a_name(name):
    for options in ({"key": name}, {"key": "app", "mount": name}):
        with pytest.raises(KeyUnavailable, match="takes a name in Vault"):
            VaultProvider({1: WELL_FORMED}, **options)


@pytest.fixture
def address(monkeypatch):
    """Points the default client at an address of the test's own."""
    monkeypatch.setenv("VAULT_TOKEN", "testing")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return lambda url: monkeypatch.setenv("VAULT_ADDR", url)


def test_there_is_no_default_address_and_hvac_is_an_extra(monkeypatch, address):
    monkeypatch.setitem(sys.modules, "hvac", None)
    address("")
    assert "VAULT_ADDR is not set" in refusal(VaultProvider({1: WELL_FORMED}, key="app"))
    address("unused")
    assert "`vault` extra" in refusal(VaultProvider({1: WELL_FORMED}, key="app"))


def test_a_vault_that_is_down_is_unreachable(address):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address(f"http://127.0.0.1:{closed.getsockname()[1]}")
        assert "unreachable" in refusal(VaultProvider({1: WELL_FORMED}, key="app"))


@pytest.mark.parametrize(
    ("status", "body", "cause", "attempts"),
    [
        (503, {"errors": ["Vault is sealed"]}, "unseal it", 3),
        (429, {"errors": ["secret-text"]}, "limiting requests", 3),
        (400, {"errors": ["secret-text"]}, "the request failed (InvalidRequest)", 1),
        (200, {"secret-text": 1}, "not Transit's", 1),
    ],
)
def test_passing_faults_are_retried_and_no_answer_is_quoted(address, status, body, cause, attempts):
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            requests.append(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        address(f"http://127.0.0.1:{server.server_port}")
        said = refusal(VaultProvider({1: WELL_FORMED}, key="app"))
        server.shutdown()
    assert cause in said and "secret-text" not in said and len(requests) == attempts
