import pickle
import random
import time
from uuid import RFC_4122, UUID

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sqla_searchcrypt.crypto.id_codec import SCHEMES, IdCodec, new_uuid7
from sqla_searchcrypt.errors import InvalidValue, KeyUnavailable, SchemaError

MASTER = bytes(range(32))
INTEGER_SCHEMES = ["uuid8", "aes", "cycle-walk"]

seeded = settings(derandomize=True, deadline=None, max_examples=50)


def codec_for(scheme, table="patient"):
    return IdCodec.for_column(MASTER, table, "id", scheme)


def unsigned(bits):
    return st.integers(0, 2**bits - 1)


def as_rows(uuids):
    return np.frombuffer(b"".join(uuid.bytes for uuid in uuids), np.uint8).reshape(-1, 16)


def as_uuids(rows):
    return [UUID(bytes=row.tobytes()) for row in rows]


def uuid7_of(milliseconds, nonce):
    bits = f"{nonce:074b}"
    return UUID(int=int(f"{milliseconds:048b}0111{bits[:12]}10{bits[12:]}", 2))


def random_uuids(count):
    rng = random.Random(1)
    return [UUID(int=rng.getrandbits(128)) for _ in range(count)]


def test_ids_match_their_known_answers(vectors):
    known = vectors("ids")
    for case in known["ids"]:
        place = known["master_key"], known["table"], known["column"]
        codec, external = IdCodec.for_column(*place, case["scheme"]), UUID(case["external"])
        assert codec.encode(case["id"], case["nonce"]) == external
        if case["nonce"] is None:
            assert codec.decode(external) == case["id"]
        else:
            assert codec.decode_pair(external) == (case["id"], case["nonce"])


@pytest.mark.parametrize("scheme", SCHEMES)
@seeded
@given(data=st.data())
def test_an_id_and_its_nonce_come_back(scheme, data):
    codec = codec_for(scheme)
    pair = data.draw(st.tuples(unsigned(codec.id_bits), unsigned(codec.nonce_bits)))
    assert codec.decode_pair(codec.encode(*pair)) == pair


@pytest.mark.parametrize("scheme", INTEGER_SCHEMES)
@seeded
@given(data=st.data())
def test_an_id_comes_back_in_its_own_table_only(scheme, data):
    codec = codec_for(scheme)
    id = data.draw(unsigned(codec.id_bits))
    assert codec.decode(codec.encode(id)) == id
    assert codec_for(scheme, "clinic").decode(codec.encode(id)) is None


@pytest.mark.parametrize("scheme", INTEGER_SCHEMES)
def test_every_changed_bit_makes_an_id_that_was_never_issued(scheme):
    codec = codec_for(scheme)
    issued = codec.encode(42).int
    assert {codec.decode(UUID(int=issued ^ 1 << bit)) for bit in range(128)} == {None}


@pytest.mark.parametrize(
    ("scheme", "fixed_bits"),
    [("uuid8", {62, 63, 76, 77, 78, 79}), ("cycle-walk", {71}), ("aes", set())],
)
def test_only_a_wrong_fixed_bit_has_no_pair(scheme, fixed_bits):
    codec = codec_for(scheme)
    issued = codec.encode(42, 7).int
    refused = {bit for bit in range(128) if codec.decode_pair(UUID(int=issued ^ 1 << bit)) is None}
    assert refused == fixed_bits


def test_an_external_id_is_an_ordinary_version_8_uuid():
    external = codec_for("uuid8").encode(1)
    parsed = UUID(str(external))
    assert (type(external), external.version, external.variant) == (UUID, 8, RFC_4122)
    assert (hash(external), external.is_safe) == (hash(parsed), parsed.is_safe)
    assert pickle.loads(pickle.dumps(external)) == parsed


def test_aes_in_reverse_keeps_ids_that_already_exist():
    codec = codec_for("aes")
    for existing in random_uuids(50):
        assert codec.encode(*codec.decode_pair(existing)) == existing


@seeded
@given(st.lists(st.tuples(unsigned(48), unsigned(74)), max_size=10))
def test_a_uuid7_is_its_time_and_nonce_alone_and_in_batches(pairs):
    codec = codec_for("uuid7")
    internals, externals = [uuid7_of(*p) for p in pairs], [codec.encode(*p) for p in pairs]
    assert list(map(codec.encode_uuid7, internals)) == externals
    assert list(map(codec.decode_uuid7, externals)) == internals
    assert as_uuids(codec.encode_many(as_rows(internals))) == externals
    assert as_uuids(codec.decode_many(as_rows(externals)).ids) == internals


def test_a_new_uuid7_has_the_time_and_74_random_bits(monkeypatch):
    monkeypatch.setattr(time, "time_ns", lambda: 1_700_000_000_123_456_789)
    always, ever = 2**128 - 1, 0
    for _ in range(100):
        made = new_uuid7().int
        always, ever = always & made, ever | made
    assert always == uuid7_of(1_700_000_000_123, 0).int
    assert ever == uuid7_of(1_700_000_000_123, 2**74 - 1).int


def test_uuid7_refuses_other_versions():
    codec, internal = codec_for("uuid7"), new_uuid7()
    assert codec.decode_uuid7(internal) is None
    ids, _, valid = codec.decode_many(as_rows([internal]))
    assert not valid.any() and not ids.any()
    with pytest.raises(InvalidValue):
        codec.encode_uuid7(codec.encode_uuid7(internal))
    with pytest.raises(InvalidValue):
        codec.encode_many(as_rows([internal, codec.encode_uuid7(internal)]))


@pytest.mark.parametrize("scheme", INTEGER_SCHEMES)
@pytest.mark.parametrize("stored_nonces", [False, True])
@seeded
@given(data=st.data())
def test_batches_agree_with_single_ids(scheme, stored_nonces, data):
    codec = codec_for(scheme)
    pairs = data.draw(st.lists(st.tuples(unsigned(codec.id_bits), unsigned(codec.nonce_bits))))
    ids, nonces = [id for id, _ in pairs], [nonce for _, nonce in pairs]
    rows = codec.encode_many(ids, nonces if stored_nonces else None)
    assert as_uuids(rows) == [codec.encode(i, n if stored_nonces else None) for i, n in pairs]
    decoded = codec.decode_many(rows, stored_nonces=stored_nonces)
    assert decoded.valid.all() and decoded.ids.tolist() == ids
    if stored_nonces:
        assert decoded.nonces.tolist() == nonces


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_large_batch_keeps_its_order(scheme):
    codec, ids, nonces = codec_for(scheme), range(40_000), range(40_000, 0, -1)
    expected = list(map(codec.encode, ids, nonces))
    if scheme == "uuid7":
        ids, nonces = as_rows(map(uuid7_of, ids, nonces)), None
    rows = codec.encode_many(ids, nonces)
    assert np.array_equal(rows, as_rows(expected))
    decoded = codec.decode_many(rows, stored_nonces=True)
    assert np.array_equal(decoded.ids, ids) and np.array_equal(decoded.nonces, nonces)


@pytest.mark.parametrize("scheme", INTEGER_SCHEMES)
def test_batches_reject_what_single_ids_reject(scheme):
    codec = codec_for(scheme)
    externals = [*random_uuids(500), codec.encode(5), codec.encode(5, 6)]
    ids, _, valid = codec.decode_many(as_rows(externals))
    assert np.where(valid, ids, None).tolist() == list(map(codec.decode, externals))
    assert not ids[~valid].any()
    ids, nonces, valid = codec.decode_many(as_rows(externals), stored_nonces=True)
    pairs = [(i, n) if ok else None for i, n, ok in zip(ids, nonces, valid, strict=True)]
    assert pairs == list(map(codec.decode_pair, externals))


@pytest.mark.parametrize("scheme", INTEGER_SCHEMES)
@pytest.mark.parametrize("dtype", ["i2", ">i8", "u8"])
def test_batches_take_any_integer_array_and_leave_it_alone(scheme, dtype):
    codec, ids = codec_for(scheme), np.arange(40).astype(dtype)
    rows = codec.encode_many(ids[::2])
    assert codec.decode_many(rows[::-1]).ids.tolist() == list(range(38, -1, -2))
    assert codec.decode_many(rows).ids.tolist() == ids[::2].tolist() == list(range(0, 40, 2))


@pytest.mark.parametrize("scheme", INTEGER_SCHEMES)
def test_ids_and_nonces_out_of_range_or_of_another_type_are_refused(scheme):
    codec = codec_for(scheme)
    bad = [-1, 1.0, "1", True]
    for id, nonce in [
        *((id, None) for id in (*bad, None, 2**codec.id_bits)),
        *((1, nonce) for nonce in (*bad, 2**codec.nonce_bits)),
    ]:
        with pytest.raises(InvalidValue):
            codec.encode(id, nonce)
        for kind in (list, np.array):
            with pytest.raises(InvalidValue):
                codec.encode_many(kind([id]), None if nonce is None else kind([nonce]))
    with pytest.raises(InvalidValue):
        codec.encode_many([1, 2], [1])


@pytest.mark.parametrize("external", [1, None, str(UUID(int=1)), np.zeros((2, 8), np.uint8)])
def test_only_uuids_are_decoded(external):
    codec = codec_for("uuid8")
    for method in (codec.decode, codec.decode_pair, codec.decode_many):
        with pytest.raises(InvalidValue):
            method(external)


def test_a_scheme_refuses_the_methods_of_another():
    for call in (
        lambda: codec_for("uuid4"),
        lambda: codec_for("uuid7").encode(1),
        lambda: codec_for("uuid7").decode(codec_for("uuid8").encode(1)),
        lambda: codec_for("uuid8").encode_uuid7(new_uuid7()),
        lambda: codec_for("uuid8").decode_uuid7(codec_for("uuid8").encode(1)),
    ):
        with pytest.raises(SchemaError):
            call()


def test_keys_for_another_aes_size_are_refused():
    with pytest.raises(KeyUnavailable):
        IdCodec("uuid8", bytes(32), bytes(16), bytes(16))
