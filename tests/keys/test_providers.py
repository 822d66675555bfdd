import base64
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys import EnvironmentProvider, FileProvider, Keyring
from sqla_searchcrypt.keys.providers import LoadedOnce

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


def test_a_key_file_that_cannot_be_read_is_not_to_be_replaced(tmp_path):
    path = tmp_path / "master.key"
    for unreadable in (path, tmp_path):
        with pytest.raises(KeyUnavailable, match="restore it") as caught:
            FileProvider(unreadable)()
        assert "keygen" not in str(caught.value)
    path.write_text(KEY)
    assert FileProvider(path)() == Keyring.parse(KEY)


@pytest.mark.parametrize(
    ("saved", "advice", "mend"),
    [
        (bytes(range(200, 232)), "in hex", lambda saved: saved.hex()),
        (base64.b64encode(bytes(32)), "in hex", lambda saved: base64.b64decode(saved).hex()),
        (f"0x{KEY}".encode(), "leave that out", lambda saved: saved[2:]),
        (f"KEYS={KEY}".encode(), "what follows", lambda saved: saved.partition(b"=")[2]),
        (f"1:{KEY};2:{KEY}".encode(), "commas", lambda saved: saved.replace(b";", b",")),
        (f"{KEY},{KEY}".encode(), "2:<hex>", lambda saved: b"2:" + saved.replace(b",", b",1:")),
    ],
    ids=range(6),
)
def test_a_key_that_is_written_wrongly_is_mended_and_not_replaced(saved, advice, mend):
    with pytest.raises(KeyUnavailable, match=advice) as caught:
        Keyring.parse(saved)
    assert "keygen" not in str(caught.value)
    assert 1 in Keyring.parse(mend(saved)).ids


def test_waiting_threads_share_a_failure_and_the_next_use_tries_again():
    calls, all_waiting, lock = [], threading.Barrier(8, timeout=30), threading.Lock()

    class CrowdedLock:
        def __enter__(self):
            if not calls:
                all_waiting.wait()
            lock.acquire()

        def __exit__(self, *error):
            lock.release()

    def provider():
        calls.append(1)
        if len(calls) == 1:
            raise KeyUnavailable("The store is down.")
        return Keyring.parse(KEY)

    once = LoadedOnce(provider)
    once._locks[os.getpid()] = CrowdedLock()
    with ThreadPoolExecutor(8) as pool:
        uses = [pool.submit(once) for _ in range(8)]
    assert [str(use.exception()) for use in uses] == ["The store is down."] * 8
    assert len(calls) == 1
    assert once() == Keyring.parse(KEY)
