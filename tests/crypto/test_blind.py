import struct
from hashlib import blake2b

import pytest

from sqla_searchcrypt.crypto import blind_terms
from sqla_searchcrypt.crypto.backends import BACKENDS
from sqla_searchcrypt.crypto.blind_terms import BlindHasher, Slow, compound_message, real_bits
from sqla_searchcrypt.crypto.hierarchy import COMPOUND_COLUMN, field_key, index_key
from sqla_searchcrypt.errors import SchemaError

KEY = bytes(range(32))
TEXT_BACKENDS = ["boring", "fips", "modern"]


@pytest.mark.parametrize("backend", BACKENDS)
def test_terms_match_ciphersweet(backend, vectors):
    known = vectors("ciphersweet")
    # The terms of gcm are those of boring, in binary.
    indexes = known["backends"]["boring" if backend == "gcm" else backend]["indexes"]
    untransformed = [index for index in indexes if index["transform"] is None]
    assert len(untransformed) == 9
    for index in untransformed:
        key = index_key(known["master_key"], known["table"], known["column"], index["name"])
        hasher = BlindHasher(backend, key, index["bits"], Slow() if index["slow"] else None)
        values = [value.encode() for value, _ in index["terms"]]
        expected = [bytes.fromhex(t) if backend == "gcm" else t for _, t in index["terms"]]
        assert hasher.terms(values) == expected
        assert hasher.term(values[0]) == expected[0]


@pytest.mark.parametrize("backend", TEXT_BACKENDS)
def test_whole_rows_match_ciphersweet(backend, vectors):
    known = vectors("ciphersweet")
    place = known["master_key"], known["table"]
    age_idx = BlindHasher(backend, index_key(*place, "age", "age_idx"), 32, None)
    both = BlindHasher(backend, index_key(*place, COMPOUND_COLUMN, "both"), 32, None)
    for row in known["backends"][backend]["rows"]:
        plain = row["plain"]
        encoded = {
            "ssn": plain["ssn"].encode(),
            "age": struct.pack("<q", plain["age"]),
            "score": struct.pack("<d", plain["score"]),
            "active": b"\2" if plain["active"] else b"\1",
        }
        for column, stored in row["stored"].items():
            cipher = BACKENDS[backend]({1: field_key(*place, column)}, 1)
            assert cipher.decrypt(stored) == encoded[column]
        assert age_idx.term(encoded["age"]) == row["age_idx"]
        members = [("ssn", encoded["ssn"]), ("age", plain["age"]), ("active", plain["active"])]
        assert both.term(compound_message(members)) == row["both"]


def test_every_width_keeps_the_first_bits_and_pads_with_zeros():
    digest = int.from_bytes(blake2b(b"value", key=KEY, digest_size=32).digest())
    for bits in range(1, 257):
        term = BlindHasher("gcm", KEY, bits, None).term(b"value")
        spelled = "".join(f"{byte:08b}" for byte in term)
        assert spelled == f"{digest:0256b}"[:bits] + "0" * (-bits % 8)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("bits", [1, 7, 8, 9, 13, 16, 23, 255, 256])
def test_real_bits_counts_the_bits_that_vary(backend, bits):
    varying = 0
    for term in BlindHasher(backend, KEY, bits, None).terms([b"%d" % n for n in range(64)]):
        varying |= int.from_bytes(term) if backend == "gcm" else int(term, 16)
    assert varying.bit_count() == real_bits(backend, bits)


@pytest.mark.parametrize("backend", BACKENDS)
def test_only_fips_ignores_trailing_zero_bytes(backend):
    hasher = BlindHasher(backend, KEY, 256, None)
    assert (hasher.term(b"a") == hasher.term(b"a\0")) == (backend == "fips")


@pytest.mark.parametrize(
    ("backend", "raised"),
    [("gcm", Slow(passes=5)), ("gcm", Slow(memory_mib=33)), ("fips", Slow(rounds=50_001))],
)
def test_raised_costs_are_used(backend, raised):
    terms = {BlindHasher(backend, KEY, 64, slow).term(b"x") for slow in (Slow(), raised)}
    assert len(terms) == 2


@pytest.mark.parametrize(
    "costs",
    [{"passes": 3}, {"memory_mib": 31}, {"rounds": 49_999}, {"passes": 4.0}, {"rounds": 2**31}],
)
def test_lowered_or_impossible_costs_are_refused(costs):
    with pytest.raises(SchemaError, match=next(iter(costs))):
        Slow(**costs)


def test_a_slow_batch_hashes_a_repeated_value_once(monkeypatch):
    hashed = []

    def pbkdf2(name, value, *rest):
        hashed.append(value)
        return value

    monkeypatch.setattr(blind_terms, "pbkdf2_hmac", pbkdf2)
    terms = BlindHasher("fips", KEY, 8, Slow()).terms([b"b", b"a", b"b", b"b"])
    assert terms == ["62", "61", "62", "62"]
    assert sorted(hashed) == [b"a", b"b"]


@pytest.mark.parametrize(("backend", "bits"), [("gcm", 0), ("gcm", 257), ("gcm", 8.0), ("x", 8)])
def test_an_impossible_index_is_refused(backend, bits):
    with pytest.raises(SchemaError):
        BlindHasher(backend, KEY, bits, None)


def test_a_compound_message_is_json_as_php_writes_it():
    members = [("z", b"\xff\xfe"), ("a/é", None), ("n", -1), ("b", False), ("e", b"")]
    assert compound_message(members) == (
        rb'{"z":"0200000000000000__4=","a\/\u00e9":null,"n":-1,"b":false,"e":"0000000000000000"}'
    )


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (2.5, "2.5"),
        (3.0, "3"),
        (-0.0, "-0"),
        (0.1 + 0.2, "0.3"),
        (1 / 3, "0.33333333333333"),
        (0.0001, "0.0001"),
        (0.00001, "1.0E-5"),
        (1e13, "10000000000000"),
        (1e14, "1.0E+14"),
        (-1.5e300, "-1.5E+300"),
        (float("-inf"), "-INF"),
        (float("nan"), "NAN"),
    ],
)
def test_a_float_member_is_its_php_text(value, text):
    assert compound_message([("x", value)]) == compound_message([("x", text.encode())])
