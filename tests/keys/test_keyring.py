import copy
import pickle

import pytest

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys import Keyring, generate_key

ONE, TWO = bytes(range(32)), bytes(range(100, 132))


def test_the_highest_id_is_primary_unless_another_is_named():
    ring = Keyring({7: TWO, 1: ONE})
    assert (ring.primary, ring.ids, ring.master(1), ring.master(7)) == (7, (1, 7), ONE, TWO)
    assert Keyring({7: TWO, 1: ONE}, primary=1).primary == 1


def test_a_missing_key_is_named_by_its_id():
    with pytest.raises(KeyUnavailable, match="Key 3 is not in"):
        Keyring({1: ONE}).master(3)
    with pytest.raises(KeyUnavailable, match="primary key, 3,"):
        Keyring({1: ONE}, primary=3)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        None,
        ONE,
        {1: None},
        {1: 32},
        {1: ONE[:31]},
        {1: ONE.hex()},
        {1: "correct horse battery staple 123"},
        {1: b"correct horse battery staple 123"},
        {1: "arn:aws:kms:eu-west-1:111122223333:key/1234abcd"},
    ],
)
def test_what_is_not_a_key_is_refused_with_the_command_that_makes_one(keys):
    with pytest.raises(KeyUnavailable, match="searchcrypt keygen") as caught:
        Keyring(keys)
    assert not any(part in str(caught.value) for part in ("horse", "1234abcd", ONE.hex()[:8]))


@pytest.mark.parametrize("key_id", [0, -1, 65536, True, "1", ONE])
def test_a_bad_id_is_refused_without_being_quoted(key_id):
    with pytest.raises(KeyUnavailable, match=r"^A key id must be an integer from 1 to 65535\.$"):
        Keyring({key_id: ONE})


def test_rings_are_equal_when_keys_ids_and_primary_are():
    ring, same = Keyring({1: ONE, 2: TWO}), Keyring({2: TWO, 1: bytearray(ONE)}, primary=2)
    assert ring == same and hash(ring) == hash(same)
    assert ring != Keyring({1: ONE, 2: TWO}, primary=1)
    assert ring != Keyring({1: TWO, 2: ONE})
    assert Keyring({1: ONE, 3: TWO}) != Keyring({2: ONE, 3: TWO})
    assert ring != None


def test_a_ring_cannot_be_changed():
    keys = {1: bytearray(ONE)}
    ring = Keyring(keys)
    keys[1][0] = 255
    keys[2] = TWO
    assert (ring.ids, ring.master(1)) == ((1,), ONE)
    with pytest.raises(AttributeError):
        ring.primary = 2


def test_keys_stay_out_of_repr_and_pickles():
    ring = Keyring({1: ONE})
    assert repr(ring) == str(ring) == "<Keyring ids=[1] primary=1>"
    assert copy.deepcopy(ring) is ring
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        with pytest.raises(KeyUnavailable, match="pickled"):
            pickle.dumps(ring, protocol)


def test_generated_keys_are_distinct_and_parse():
    assert len({Keyring.parse(generate_key()) for _ in range(50)}) == 50


def test_hex_may_spell_any_key():
    words = b"correct horse battery staple 123"
    assert Keyring.parse(words.hex()).master(1) == words
