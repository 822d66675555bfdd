import pytest

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys import EnvironmentProvider, FileProvider, Keyring

KEY = bytes(range(32)).hex()


def test_keys_come_from_a_named_variable(monkeypatch):
    monkeypatch.setenv("CLINIC_KEYS", KEY)
    assert EnvironmentProvider("CLINIC_KEYS")() == Keyring.parse(KEY)
    monkeypatch.setenv("CLINIC_KEYS", "hunter2")
    with pytest.raises(KeyUnavailable, match=r"^CLINIC_KEYS: .*passphrase"):
        EnvironmentProvider("CLINIC_KEYS")()


def test_a_key_file_is_found_after_the_directory_changes(tmp_path, monkeypatch):
    (tmp_path / "keys").write_bytes(f"{KEY}\r\n".encode("utf-16"))
    monkeypatch.chdir(tmp_path)
    provider = FileProvider("keys")
    monkeypatch.chdir(tmp_path.parent)
    assert provider() == Keyring.parse(KEY)


def test_a_missing_or_huge_file_is_named(tmp_path):
    path = tmp_path / "master.key"
    with pytest.raises(KeyUnavailable, match=r"master\.key: No such file"):
        FileProvider(path)()
    path.write_text(KEY + "\n" * 100_000)
    with pytest.raises(KeyUnavailable, match=r"master\.key: .*limit"):
        FileProvider(path)()


@pytest.mark.parametrize("provider", [EnvironmentProvider, FileProvider])
def test_a_key_given_in_place_of_a_name_is_not_shown(provider):
    with pytest.raises(KeyUnavailable) as caught:
        provider(KEY)()
    assert KEY[:16] not in f"{caught.value} {provider(KEY)!r}"
    assert caught.value.__context__ is None
