"""`configure(owners=function)`, and the spelling of owners' ids."""

from uuid import UUID

import pytest

from sqla_searchcrypt import InvalidValue, Keyring, KeyUnavailable, configure
from sqla_searchcrypt.crypto.hierarchy import pack
from sqla_searchcrypt.fields.row_binding import RowBinding
from sqla_searchcrypt.keys.active import configured_owners
from sqla_searchcrypt.keys.owners import spell_id
from tests.support.rings import KEY_2, KEY_3, RING

RINGS = {2: Keyring({1: KEY_2}), 3: Keyring({1: KEY_3})}
SOME_UUID = UUID("0190f3a2-7b1c-7def-8a55-0123456789ab")


def owners(function):
    configure(RING, owners=function)
    return configured_owners()


def test_a_function_is_asked_once_for_the_distinct_ids():
    calls = []
    source = owners(lambda kind, ids: calls.append((kind, ids)) or RINGS)
    assert source.rings_for_writing("tenant", iter([3, 2, 3])) == RINGS
    assert source.rings_for_reading("tenant", []) == {}
    assert calls == [("tenant", [3, 2])]
    configure(RING)
    assert configured_owners() is None


def test_an_owner_that_is_left_out_is_absent_and_not_erased():
    source = owners(lambda kind, ids: RINGS)
    rings = source.rings_for_reading("tenant", [2, 4])
    assert rings == {2: RINGS[2]}
    for use in (lambda: rings[4], lambda: source.rings_for_writing("tenant", [2, 4])):
        with pytest.raises(KeyUnavailable, match="no key for tenant 4"):
            use()


@pytest.mark.parametrize(
    "function", [lambda *_: {2: None}, lambda *_: {2: KEY_2}, lambda *_: [], lambda *_: {}[KEY_2]]
)
def test_a_function_that_fails_is_not_quoted(function):
    with pytest.raises(KeyUnavailable, match="given as owners=") as raised:
        owners(function).rings_for_reading("tenant", [2])
    assert raised.value.__context__ is None and "ABC" not in str(raised.value)


def test_owners_of_another_type_are_refused():
    with pytest.raises(KeyUnavailable, match="takes a KeyStore or a function"):
        configure(RING, owners=RINGS)


@pytest.mark.parametrize(
    "owner", [-5, 2**64, "", "Zoë", "\ud800", SOME_UUID, str(SOME_UUID)], ids=ascii
)
def test_an_id_is_spelled_as_in_a_bound_cell(owner):
    assert pack(spell_id(owner)) == RowBinding(("id",), False).aad([owner])


@pytest.mark.parametrize(
    ("kind", "owner"),
    [
        ("a", None),
        ("a", True),
        ("a", 2.0),
        ("a", b"2"),
        ("a", "x" * 513),
        ("a", 2**200),
        ("", 2),
        (None, 2),
        ("k" * 65, 2),
    ],
    ids=range(9),
)
def test_other_kinds_and_ids_are_refused(kind, owner):
    with pytest.raises(InvalidValue):
        owners(lambda kind, ids: RINGS).rings_for_reading(kind, [owner])
