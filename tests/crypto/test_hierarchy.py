import pytest

from sqla_searchcrypt.crypto.hierarchy import field_key, index_key, index_root_key, pack
from sqla_searchcrypt.errors import KeyUnavailable


def test_keys_match_ciphersweet(vectors):
    known = vectors("ciphersweet")
    place = known["master_key"], known["table"], known["column"]
    assert field_key(*place).hex() == known["field_key"]
    assert index_root_key(*place).hex() == known["index_root_key"]


def test_pack_frames_each_part():
    assert pack(b"ab", b"").hex() == "02000000" + "0200000000000000" + "6162" + "00" * 8


def test_names_that_join_alike_get_different_keys():
    names = [("ab", "c", "d"), ("a", "bc", "d"), ("a", "b", "cd")]
    assert len({index_key(bytes(32), *name) for name in names}) == 3
    assert len({field_key(bytes(32), *name[:2]) for name in names}) == 3


@pytest.mark.parametrize("master", [b"", bytes(31), bytes(64), "0" * 32, None])
def test_a_master_key_of_another_size_or_type_is_refused(master):
    with pytest.raises(KeyUnavailable):
        field_key(master, "t", "c")
