import base64
import json
import logging
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import boto3
import pytest
from botocore.config import Config
from botocore.stub import Stubber

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys import Keyring, KmsProvider, active_keyring, tenant
from sqla_searchcrypt.keys.kms import _default_client
from tests.support.kms import endpoint, kms, only_moto, wrap

__all__ = ["endpoint", "kms", "only_moto", "wrap"]

ONE, TWO = bytes(range(32)), bytes(range(100, 132))


def test_keys_are_unwrapped_lazily_and_once(kms, wrap):
    provider = KmsProvider({1: wrap(ONE), 2: wrap(TWO)}, primary=1, client=kms)
    calls = []
    kms.meta.events.register("before-call.kms.Decrypt", lambda **_: calls.append(1))
    for _ in range(3):
        with tenant(provider):
            assert active_keyring() == Keyring({1: ONE, 2: TWO}, primary=1)
    assert len(calls) == 2


def test_the_default_client_unwraps_base64_and_keys_wrapped_as_hex(wrap):
    wrapped = {
        1: base64.encodebytes(wrap(ONE)).decode(),
        2: base64.b64encode(wrap(f"{TWO.hex()}\n".encode())) + b"\r\n",
    }
    assert KmsProvider(wrapped)() == Keyring({1: ONE, 2: TWO})


def test_the_encryption_context_must_match(kms, wrap):
    wrapped = {1: wrap(ONE, EncryptionContext={"clinic": "a"})}
    assert KmsProvider(wrapped, client=kms, encryption_context={"clinic": "a"})().master(1) == ONE
    with pytest.raises(KeyUnavailable, match=r"key 1 .*encryption context"):
        KmsProvider(wrapped, client=kms, encryption_context={"clinic": "b"})()


def test_a_denial_is_explained_and_not_kept(kms, wrap):
    provider = KmsProvider({1: wrap(ONE)}, client=kms)
    with Stubber(kms) as stubber:
        stubber.add_client_error("decrypt", "AccessDeniedException")
        with pytest.raises(KeyUnavailable, match=r"denied.*kms:Decrypt"):
            provider()
    assert provider().master(1) == ONE


def test_the_wrapping_key_can_be_pinned(kms, wrap):
    blob = wrap(ONE)
    with Stubber(kms) as stubber:
        request = {"CiphertextBlob": blob, "KeyId": "alias/app"}
        stubber.add_client_error("decrypt", "IncorrectKeyException", expected_params=request)
        with pytest.raises(KeyUnavailable, match="another KMS key"):
            KmsProvider({1: blob}, client=kms, kms_key_id="alias/app")()


def test_an_unreachable_kms_is_explained(wrap):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
    no_retries = Config(retries={"total_max_attempts": 1})
    client = boto3.Session().client("kms", endpoint_url=url, config=no_retries)
    with pytest.raises(KeyUnavailable, match="unreachable"):
        KmsProvider({1: wrap(ONE)}, client=client)()


def test_a_wrapped_passphrase_is_refused_and_not_shown(kms, wrap):
    with pytest.raises(KeyUnavailable, match="13 bytes") as caught:
        KmsProvider({1: wrap(b"correct horse")}, client=kms)()
    assert "horse" not in str(caught.value) and caught.value.__context__ is None


@pytest.mark.parametrize(
    "wrapped", [ONE, ONE.hex(), ONE.hex().encode(), "arn:aws:kms:eu-west-1:1:key/1", "\u00e9", None]
)
def test_a_bare_key_or_an_arn_is_refused_before_any_request(wrapped):
    with pytest.raises(KeyUnavailable, match="not a wrapped key"):
        KmsProvider({1: wrapped})


def test_the_key_stays_out_of_debug_logs(kms, wrap, caplog):
    blob, logged_form = wrap(ONE), base64.b64encode(ONE).decode()
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.DEBUG, "botocore")
    KmsProvider({1: blob}, client=kms)()
    assert logged_form not in caplog.text
    kms.decrypt(CiphertextBlob=blob)
    assert logged_form in caplog.text


def test_a_missing_boto3_names_the_extra(wrap, monkeypatch):
    provider = KmsProvider({1: wrap(ONE)})
    monkeypatch.setitem(sys.modules, "boto3", None)
    with pytest.raises(KeyUnavailable, match="`kms` extra"):
        provider()


def test_importing_the_keys_does_not_import_boto3():
    check = "import sys, sqla_searchcrypt.keys; assert 'botocore' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)


KEY_FILES = [
    f"{ONE.hex()}\n",
    f"{ONE.hex()}\n{TWO.hex()}\n",
    f"2:{TWO.hex()},1:{ONE.hex()},primary=1",
    f"# production\nexport SEARCHCRYPT_KEYS='{ONE.hex().upper()}'\r\n",
    ONE.hex(" "),
    json.dumps({"Plaintext": base64.b64encode(ONE).decode(), "KeyId": "alias/app"}),
]


@pytest.mark.parametrize("text", KEY_FILES, ids=range(len(KEY_FILES)))
def test_a_key_file_is_refused_in_any_encoding(text):
    files = [text.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-32")]
    for given in (text, *files, *map(base64.b64encode, files)):
        with pytest.raises(KeyUnavailable, match="not a wrapped key") as caught:
            KmsProvider({1: given})
        assert ONE.hex()[:16] not in str(caught.value).lower()


def test_a_key_is_refused_as_the_kms_keys_name(wrap):
    with pytest.raises(KeyUnavailable, match="never a key"):
        KmsProvider({1: wrap(ONE)}, kms_key_id=ONE.hex())


def test_wrapping_a_key_file_as_advised_keeps_its_key(wrap):
    key_file = f"1:{ONE.hex()}\r\n".encode("utf-16")
    with pytest.raises(KeyUnavailable, match=r"aws kms encrypt .*fileb://"):
        KmsProvider({1: key_file})
    printed = base64.b64encode(wrap(key_file)).decode() + "\r\n"
    for saved in (printed, printed.encode("utf-16")):
        assert KmsProvider({1: saved})() == Keyring({1: ONE})


@pytest.mark.parametrize("configured", ["eu-west-1", None])
def test_the_region_of_an_arn_is_called(endpoint, monkeypatch, configured):
    far = boto3.Session().client("kms", "ap-south-1", endpoint_url=endpoint)
    arn = far.create_key()["KeyMetadata"]["Arn"]
    wrapped = {1: far.encrypt(KeyId=arn, Plaintext=ONE)["CiphertextBlob"]}
    if not configured:
        monkeypatch.delenv("AWS_DEFAULT_REGION")
    with pytest.raises(KeyUnavailable, match="region"):
        KmsProvider(wrapped)()
    assert KmsProvider(wrapped, kms_key_id=arn)() == Keyring({1: ONE})


@pytest.fixture
def throttled(monkeypatch):
    """Has the default client call a KMS that throttles, and lists the requests."""
    requests = []

    class Throttling(BaseHTTPRequestHandler):
        def do_POST(self):
            requests.append(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(400)
            self.end_headers()
            self.wfile.write(b'{"__type": "ThrottlingException"}')

    with HTTPServer(("127.0.0.1", 0), Throttling) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr("botocore.endpoint.time", SimpleNamespace(sleep=lambda seconds: None))
        yield requests
        server.shutdown()


@pytest.mark.parametrize(
    ("variable", "profile", "attempts"), [(None, "", 3), ("5", "", 5), (None, "max_attempts=1", 1)]
)
def test_the_operator_sets_the_attempts(
    wrap, throttled, monkeypatch, tmp_path, variable, profile, attempts
):
    (tmp_path / "config").write_text(f"[default]\n{profile}\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    if variable:
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", variable)
    with pytest.raises(KeyUnavailable, match=r"throttling.*AWS_MAX_ATTEMPTS"):
        KmsProvider({1: wrap(ONE)})()
    assert len(throttled) == attempts


def test_the_operator_sets_the_retry_mode(monkeypatch):
    monkeypatch.setenv("AWS_RETRY_MODE", "adaptive")
    assert _default_client(None).meta.config.retries["mode"] == "adaptive"


@pytest.mark.parametrize("name", ["AWS_PROFILE", "AWS_MAX_ATTEMPTS"])
def test_a_bad_setting_is_explained(wrap, monkeypatch, name):
    provider = KmsProvider({1: wrap(ONE)})
    monkeypatch.setenv(name, "nonsense")
    with pytest.raises(KeyUnavailable, match="cannot use its settings"):
        provider()


def test_every_documented_error_has_a_cause(kms, wrap):
    provider = KmsProvider({1: wrap(ONE)}, client=kms)
    shapes = kms.meta.service_model.operation_model("Decrypt").error_shapes
    errors = [(shape.error_code, 400) for shape in shapes] + [("Unheard", 503), ("Unheard", 429)]
    with Stubber(kms) as stubber:
        for code, status in errors:
            stubber.add_client_error("decrypt", code, http_status_code=status)
            with pytest.raises(KeyUnavailable, match=code) as caught:
                provider()
            assert "the request failed" not in str(caught.value)
