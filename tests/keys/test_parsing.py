import base64
import random

import pytest

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys import Keyring

A = "0ce5d7a8c6a92c09bf678ff1879be58c54c60c75fc62ae055fc39bfff95e9aab"
B = "85d3a5772defb714213a5a70a8100da64221ca08285dab93819555ee25a7f61c"
BOTH = {1: bytes.fromhex(A), 2: bytes.fromhex(B)}


def assert_discreet(error):
    assert error.__cause__ is None and error.__context__ is None
    message = str(error).lower()
    assert not any(key[i : i + 6] in message for key in (A, B) for i in range(59))


@pytest.mark.parametrize(
    "text", [A, f"{A}\n", f" {A}\r\n", A.upper(), f'"{A}"', f"'{A}'\n", f"\ufeff{A}", f"1:{A}"]
)
def test_one_key_is_read_as_people_type_it(text):
    assert Keyring.parse(text) == Keyring({1: BOTH[1]})


@pytest.mark.parametrize(
    "text",
    [
        f"2:{B},1:{A}",
        f"1: {A}, 2 : {B},",
        f'"2:{B}, 1:{A}"',
        f'"2:{B}", "1:{A}"',
        f"2:'{B}',1:'{A}'",
        f"\u201c2:{B},1:{A}\u201d",
        f"1:{A}\r\n\r\n2:{B}\r\n",
    ],
)
def test_several_keys_are_read_as_people_type_them(text):
    assert Keyring.parse(text) == Keyring(BOTH)


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_keys_are_read_as_editors_and_powershell_save_them(encoding, mark):
    assert Keyring.parse(f"{mark}2:{B},1:{A}\r\n".encode(encoding)) == Keyring(BOTH)


@pytest.mark.parametrize("text", [f"2:{B},1:{A},primary=1", f"Primary = 1\n1:{A}\n2:{B}"])
def test_a_key_can_be_added_before_it_becomes_primary(text):
    assert Keyring.parse(text) == Keyring(BOTH, primary=1)


MISTAKES = [
    (" \n", "No key.*keygen"),
    ('""', "No key.*keygen"),
    (None, "not NoneType.*keygen"),
    ("correct horse battery staple", "passphrase.*keygen"),
    ("arn:aws:kms:eu-west-1:111122223333:key/1234abcd", "KMS.*keygen"),
    ("1:alias/app", "KMS.*keygen"),
    (A[:-1], "63 hex digits"),
    (A + B, "128 hex digits"),
    (f"{A[:32]} {A[32:]}", "spaces"),
    (f"0x{A}", "0x"),
    (f'"{A}', "stray quote"),
    (f"{A}\u200b", "invisible"),
    (f"SEARCHCRYPT_KEYS={A}", "variable's name"),
    (f"2:{B};1:{A}", "commas"),
    (base64.b64encode(BOTH[1]), "base64"),
    (BOTH[1], "raw bytes"),
    (f"{A},{B}", "Entry 1 .* no id"),
    (f"2:{B},{A}", "Entry 2 .* no id"),
    (f"2:{B},1:", "Entry 2 .* empty"),
    (f"1:{A},01:{B}", "repeats the id 1"),
    (f"0:{A}", "id outside"),
    (f"{'9' * 5000}:{A}", "id outside"),
    (f"1:{A},primary=2", "not among"),
    (f"1:{A},2:{B},primary=1,primary=2", "second primary"),
    (A + " " * 65536, "limit of 65,536"),
]


@pytest.mark.parametrize(("text", "cause"), MISTAKES, ids=[cause for _, cause in MISTAKES])
def test_an_error_names_the_cause_and_not_the_key(text, cause):
    with pytest.raises(KeyUnavailable, match=cause) as caught:
        Keyring.parse(text)
    assert_discreet(caught.value)


def test_damaged_text_gives_keys_that_it_holds_or_a_discreet_error():
    rng = random.Random(1)
    accepted = 0
    for _ in range(3000):
        text = rng.choice([A, f'"2:{B}, 1:{A}"\n', f"2:{B},1:{A},primary=1"])
        data = bytearray(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.randint(0, 2)] = rng.choice(
                [rng.randbytes(1), b",", b'"', b" ", b""]
            )
        try:
            ring = Keyring.parse(bytes(data))
        except KeyUnavailable as error:
            assert_discreet(error)
        else:
            accepted += 1
            written = data.replace(b"\0", b"").lower()
            assert all(ring.master(key_id).hex().encode() in written for key_id in ring.ids)
    assert 0 < accepted < 3000
