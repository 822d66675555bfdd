"""A ring that holds, of a retired key, only what its ids need."""

import json
from pathlib import Path

import pytest

from sqla_searchcrypt import IdCodec, Keyring, KeyUnavailable
from sqla_searchcrypt.keys.id_entries import IdColumn
from sqla_searchcrypt.keys.retiring import entries_for_ids, text_without
from tests.support.rings import KEY_1, KEY_2, KEY_3

VECTORS = Path(__file__).parents[1] / "vectors"
RETIRED, IDS = (json.loads((VECTORS / f"{name}.json").read_text()) for name in ("retired", "ids"))
MASTER, ENTRY = bytes.fromhex(RETIRED["master_key"]), RETIRED["entries"][0]["entry"]
TWO = f"2:{KEY_2.hex()}"


@pytest.mark.parametrize("vector", RETIRED["entries"], ids=lambda vector: vector["column"])
def test_the_entries_match_the_vectors(vector):
    of = IdColumn(vector["key_id"], vector["table"], vector["column"])
    whole = Keyring({of.key_id: MASTER})
    assert entries_for_ids(whole, [of]) == [vector["entry"]]
    assert Keyring.parse(f"{TWO},{vector['entry']}").id_keys(*of) == whole.id_keys(*of)


def test_an_entry_gives_the_published_ids():
    keys = Keyring.parse(f"{TWO},{ENTRY}").id_keys(1, IDS["table"], IDS["column"])
    for known in IDS["ids"]:
        external = IdCodec(known["scheme"], *keys).encode(known["id"], known["nonce"])
        assert str(external) == known["external"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_it_is_read_as_editors_save_it(encoding):
    name, digits = ENTRY.split(":")
    saved = f'{name} : "{digits.upper()}" \r\n{TWO}\r\n'.encode(encoding)
    ring = Keyring.parse(saved)
    assert ring == Keyring.parse(f"{TWO},{ENTRY}") != Keyring.parse(TWO)
    assert repr(ring) == "<Keyring ids=[2] primary=2 retired=[1]>"


def test_any_change_to_an_entry_is_noticed():
    for place in range(len(ENTRY)):
        other = "3" if ENTRY[place] != "3" else "4"
        for changed in (other, ""):
            with pytest.raises(KeyUnavailable) as raised:
                Keyring.parse(f"{TWO},{ENTRY[:place]}{changed}{ENTRY[place + 1 :]}")
            assert "keygen" not in str(raised.value) and ENTRY[30:40] not in str(raised.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ENTRY, "only those of ids"),
        (f"{TWO},{ENTRY},{ENTRY}", r"repeats 1@contacts\.id"),
        (f"{TWO},{ENTRY},1:{KEY_1.hex()}", "both retired and in the ring"),
        (f"{TWO},{ENTRY},primary=1", "not among the keys"),
    ],
    ids=["alone", "repeated", "beside its master", "primary"],
)
def test_a_ring_that_cannot_work_is_refused(text, message):
    with pytest.raises(KeyUnavailable, match=message):
        Keyring.parse(text)


def test_a_second_retirement_keeps_the_first_and_the_primary():
    ring = Keyring.parse(f"{TWO},3:{KEY_3.hex()},4:{KEY_1.hex()},primary=3,{ENTRY}")
    after = Keyring.parse(text_without(ring, 2, [IdColumn(2, "t", "id")]))
    assert (after.ids, after.primary, after.retired) == ((3, 4), 3, (1, 2))
    for of in [(1, "contacts", "id"), (2, "t", "id")]:
        assert after.id_keys(*of) == ring.id_keys(*of)


def test_a_ring_too_long_to_read_is_not_written():
    with pytest.raises(KeyUnavailable, match="limit of 65,536 bytes"):
        text_without(
            Keyring({1: KEY_1, 2: KEY_2}), 1, [(IdColumn(1, f"t{n}", "id")) for n in range(600)]
        )


def test_a_new_tenant_is_not_told_to_move_the_ids_of_all():
    with pytest.raises(KeyUnavailable, match="Only for a new column, give it key_id=2"):
        Keyring({2: KEY_2}).id_keys(1, "patient", "id")
