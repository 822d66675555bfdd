import os
import random
import string
from base64 import urlsafe_b64decode

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sqla_searchcrypt.crypto.backends import BACKENDS
from sqla_searchcrypt.crypto.hierarchy import field_key
from sqla_searchcrypt.errors import DecryptionError, KeyUnavailable, WrongKey

OLD, NEW = b"o" * 32, b"n" * 32
SECRET = b"123-45-6789"
TEXT_BACKENDS = ["boring", "fips", "modern"]
RANDOM_SIZES = {"gcm": 24, "boring": 24, "fips": 48, "modern": 24}

every_backend = pytest.mark.parametrize("backend", BACKENDS)


def cipher_for(backend, key=OLD, key_id=1):
    return BACKENDS[backend]({key_id: key}, key_id)


def random_part(backend, stored):
    body = stored[3:] if backend == "gcm" else urlsafe_b64decode(stored[5:])
    return body[: RANDOM_SIZES[backend]]


def assert_known_answer(monkeypatch, cipher, stored, plaintext, aad):
    assert cipher.decrypt(stored, aad.encode()) == plaintext.encode()
    monkeypatch.setattr(os, "urandom", lambda size: random_part(cipher.name, stored))
    assert cipher.encrypt(plaintext.encode(), aad.encode()) == stored


def assert_damaged(cipher, stored):
    with pytest.raises(DecryptionError) as caught:
        cipher.decrypt(stored)
    assert not isinstance(caught.value, WrongKey)


def test_gcm_reads_and_writes_its_known_answers(vectors, monkeypatch):
    known = vectors("gcm")
    key = field_key(known["master_key"], known["table"], known["column"])
    for case in known["ciphertexts"]:
        cipher, stored = cipher_for("gcm", key, case["key_id"]), bytes.fromhex(case["stored"])
        assert_known_answer(monkeypatch, cipher, stored, case["plaintext"], case["aad"])


@pytest.mark.parametrize("backend", TEXT_BACKENDS)
def test_ciphersweet_ciphertexts_are_read_and_written_exactly(backend, vectors, monkeypatch):
    known = vectors("ciphersweet")
    cipher = cipher_for(backend, field_key(known["master_key"], known["table"], known["column"]))
    for case in known["backends"][backend]["ciphertexts"]:
        assert_known_answer(monkeypatch, cipher, case["ciphertext"], case["plaintext"], case["aad"])


@every_backend
@settings(derandomize=True, deadline=None, max_examples=50)
@given(plaintext=st.binary(max_size=300), aad=st.binary(max_size=20))
def test_values_come_back(backend, plaintext, aad):
    cipher = cipher_for(backend)
    stored = cipher.encrypt(plaintext, aad)
    assert type(stored) is (str if cipher.is_text else bytes)
    assert cipher.decrypt(stored, aad) == plaintext


@every_backend
def test_a_large_value_comes_back(backend):
    cipher, plaintext = cipher_for(backend), random.Random(1).randbytes(1_000_003)
    assert cipher.decrypt(cipher.encrypt(plaintext)) == plaintext


@every_backend
def test_a_batch_draws_once_and_gives_each_value_its_own_bytes(backend, monkeypatch):
    draws = []

    def urandom(size):
        draws.append(random.Random(1).randbytes(size))
        return draws[-1]

    cipher, plaintexts = cipher_for(backend), [b"", SECRET, SECRET, b"z"]
    monkeypatch.setattr(os, "urandom", urandom)
    batch = cipher.encrypt_many(plaintexts)
    assert draws == [b"".join(random_part(backend, stored) for stored in batch)]
    assert list(map(cipher.decrypt, batch)) == plaintexts
    assert cipher.encrypt_many([]) == []


@every_backend
@pytest.mark.parametrize("kind", [bytes, bytearray, memoryview, lambda b: memoryview(b).cast("c")])
def test_every_buffer_that_drivers_return_is_read(backend, kind):
    cipher = cipher_for(backend)
    stored = cipher.encrypt(SECRET)
    buffer = kind(stored.encode() if cipher.is_text else stored)
    assert cipher.decrypt(buffer) == SECRET
    assert cipher.key_id(buffer) == 1
    assert cipher.reencrypt(buffer)[cipher.handle] == stored[cipher.handle]


@every_backend
@pytest.mark.parametrize("stored", [None, 123456789, 1.5, [1], "", b"", "\ud800", SECRET.decode()])
def test_what_is_no_ciphertext_is_refused_and_not_quoted(backend, stored):
    assert_damaged(cipher_for(backend), stored)
    with pytest.raises(DecryptionError) as caught:
        cipher_for(backend).decrypt(stored)
    assert "6789" not in str(caught.value)


@every_backend
def test_another_backends_ciphertext_is_refused(backend):
    for other in BACKENDS.keys() - {backend}:
        assert_damaged(cipher_for(backend), cipher_for(other).encrypt(SECRET))


@every_backend
@pytest.mark.parametrize("key_id", [1, 2])
def test_another_key_is_rejected(backend, key_id):
    stored, other = cipher_for(backend).encrypt(SECRET), cipher_for(backend, NEW, key_id)
    for method in (other.decrypt, other.key_id, other.reencrypt):
        with pytest.raises(WrongKey):
            method(stored)


@every_backend
def test_other_associated_data_is_rejected(backend):
    cipher = cipher_for(backend)
    with pytest.raises(DecryptionError):
        cipher.decrypt(cipher.encrypt(SECRET, b"row 1"), b"row 2")


def test_gcm_rejects_every_changed_bit():
    cipher = BACKENDS["gcm"]({1: OLD, 3: OLD}, 1)  # One flip turns id 1 into id 3.
    stored = cipher.encrypt(SECRET)
    for bit in range(8 * len(stored)):
        changed = (int.from_bytes(stored) ^ 1 << bit).to_bytes(len(stored))
        for method in (cipher.decrypt, cipher.key_id):
            with pytest.raises(DecryptionError):
                method(changed)


def test_gcm_tells_damage_from_a_wrong_key():
    stored = cipher_for("gcm").encrypt(SECRET)
    assert_damaged(cipher_for("gcm"), stored[:-1] + bytes([stored[-1] ^ 1]))
    for size in range(len(stored)):
        assert_damaged(cipher_for("gcm"), stored[:size])
    for size in range(75):
        assert_damaged(cipher_for("gcm", NEW), stored[:size])


@pytest.mark.parametrize("backend", TEXT_BACKENDS)
@pytest.mark.parametrize("plaintext", [b"", b"a", b"ab"])  # Each amount of padding.
def test_text_backends_reject_every_changed_or_added_character(backend, plaintext):
    cipher = cipher_for(backend)
    stored = cipher.encrypt(plaintext)
    for at in range(len(stored) + 1):
        near_padding = at >= len(stored) - 4
        for letter in "Ag-_+/= \né" + (string.ascii_letters if near_padding else ""):
            replaced = stored[:at] + letter + stored[at + 1 :]
            for changed in {replaced, stored[:at] + letter + stored[at:]} - {stored}:
                with pytest.raises(DecryptionError):
                    cipher.decrypt(changed)


@every_backend
def test_every_cut_is_rejected(backend):
    cipher = cipher_for(backend)
    stored = cipher.encrypt(SECRET)
    for at in range(len(stored)):
        for cut in (stored[:at], stored[at + 1 :], stored[:at] + stored[at + 1 :]):
            with pytest.raises(DecryptionError):
                cipher.decrypt(cut)


@every_backend
def test_mangled_ciphertexts_raise_only_decryption_errors(backend):
    rng, cipher = random.Random(7), cipher_for(backend)
    stored = cipher.encrypt(SECRET)
    original = stored.encode() if cipher.is_text else stored
    for _ in range(2000):
        data = bytearray(original)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(original))
            junk = rng.choice([rng.randbytes(rng.randrange(5)), b"=", b"AAAA", original[at:]])
            data[at : at + rng.choice([0, 1, 4, 200])] = junk
        if data != original:
            with pytest.raises(DecryptionError):
                cipher.decrypt(rng.choice([bytes(data), data.decode("latin-1")]))


@every_backend
def test_the_primary_key_encrypts_and_every_key_decrypts(backend):
    ring = BACKENDS[backend]({1: OLD, 65535: NEW}, 65535)
    old, new = cipher_for(backend).encrypt(SECRET), ring.encrypt(SECRET)
    assert (ring.key_id(old), ring.key_id(new)) == (1, 65535)
    assert ring.decrypt(old) == cipher_for(backend, NEW, 65535).decrypt(new) == SECRET


@pytest.mark.parametrize("backend", TEXT_BACKENDS)
def test_the_primary_key_is_tried_first(backend):
    ring = BACKENDS[backend]({1: OLD, 2: OLD}, 2)
    assert ring.key_id(ring.encrypt(SECRET)) == 2


@every_backend
def test_reencrypting_keeps_the_handle_and_nothing_else(backend, monkeypatch):
    ring = BACKENDS[backend]({1: OLD, 2: NEW}, 2)
    old = cipher_for(backend).encrypt(SECRET, b"aad")
    monkeypatch.setattr(os, "urandom", lambda size: b"!" * size)
    new = ring.reencrypt(old, b"aad")
    assert new[ring.handle] == old[ring.handle]
    kept = random_part(backend, old)[:12]
    assert random_part(backend, new) == kept.ljust(RANDOM_SIZES[backend], b"!")
    assert cipher_for(backend, NEW, 2).decrypt(new, b"aad") == SECRET


@every_backend
def test_equal_values_get_different_handles(backend):
    cipher = cipher_for(backend)
    assert len({cipher.encrypt(SECRET)[cipher.handle] for _ in range(200)}) == 200


@every_backend
@pytest.mark.parametrize(
    ("keys", "primary"),
    [({}, 1), ({1: OLD}, 2), ({1: b""}, 1), ({1: OLD, 2: b"x"}, 1), ({65536: OLD}, 65536)],
)
def test_unusable_keys_are_refused(backend, keys, primary):
    with pytest.raises(KeyUnavailable):
        BACKENDS[backend](keys, primary)
