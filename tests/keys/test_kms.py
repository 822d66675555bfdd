import base64
import logging
import os
import socket
import subprocess
import sys

import boto3
import pytest
from botocore.config import Config
from botocore.stub import Stubber
from moto.server import ThreadedMotoServer

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys import Keyring, KmsProvider, active_keyring, tenant

ONE, TWO = bytes(range(32)), bytes(range(100, 132))


@pytest.fixture(scope="module")
def endpoint():
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture(autouse=True)
def only_moto(endpoint, monkeypatch):
    """Leave boto3 nothing to look for: no real credentials, metadata service or endpoint."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "eu-west-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": "127.0.0.1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def kms(only_moto, endpoint):
    return boto3.Session().client("kms", endpoint_url=endpoint)


@pytest.fixture
def wrap(kms):
    key_id = kms.create_key()["KeyMetadata"]["KeyId"]

    def wrap(key, **options):
        return kms.encrypt(KeyId=key_id, Plaintext=key, **options)["CiphertextBlob"]

    return wrap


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
