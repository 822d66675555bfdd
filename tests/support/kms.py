"""Fixtures for a KMS that moto serves."""

import os

import boto3
import pytest
from moto.server import ThreadedMotoServer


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
