import random
from itertools import pairwise

import pytest
from blake3 import blake3
from hypothesis import given, settings
from hypothesis import strategies as st

from sqla_searchcrypt.crypto import range_terms
from sqla_searchcrypt.crypto.hierarchy import index_key
from sqla_searchcrypt.crypto.range_terms import KERNEL_WIDTHS, WIDTHS, RangeHasher, reference_term
from sqla_searchcrypt.errors import InvalidValue, SchemaError

KEY = bytes(range(32))
KEYS = [bytes([n]) * 32 for n in range(20)]
ALL_16_BIT = range(-(2**15), 2**15)

seeded = settings(derandomize=True, deadline=None, max_examples=50)
keys = st.binary(min_size=32, max_size=32)


def signed(bits):
    return st.integers(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


@pytest.fixture(scope="module")
def kernel():
    range_terms.warm_up()
    assert range_terms.kernel_loaded()


@pytest.fixture(params=["kernel", "reference"])
def either_path(request, kernel, monkeypatch):
    if request.param == "reference":
        monkeypatch.setattr(range_terms._loader, "kernel", None)


def test_terms_match_their_known_answers(either_path, vectors):
    known = vectors("range")
    key = index_key(known["master_key"], known["table"], known["column"], "@range")
    for case in known["terms"]:
        assert RangeHasher(key, case["bits"]).term(case["value"]).hex() == case["term"]


@pytest.mark.parametrize("bits", WIDTHS)
def test_terms_match_the_digests_of_the_rust_crate(bits, either_path, vectors):
    top = 2**bits - 1
    values = [unsigned - 2 ** (bits - 1) for unsigned in (0, 0, 1, 42, top // 2, top)]
    terms = RangeHasher(KEY, bits).terms(values)
    terms += [reference_term(KEY, bits, value, b"clww-ore/known-answers") for value in values]
    digest = blake3(b"".join(len(term).to_bytes(8) + term for term in terms))
    assert digest.hexdigest() == vectors("range")["crate_digests"]["by_bits"][str(bits)]


def check_adjacent_pairs(terms_under, keys):
    """How many pairs of neighbouring 16-bit values were compared, and how many sorted wrongly."""
    wrong = [low >= high for key in keys for low, high in pairwise(terms_under(key))]
    return len(wrong), sum(wrong)


def test_no_adjacent_16_bit_pair_sorts_wrongly(kernel):
    outcome = check_adjacent_pairs(lambda key: RangeHasher(key, 16).terms(ALL_16_BIT), KEYS)
    assert outcome == (1_310_700, 0)


def test_the_same_check_catches_clww_without_the_carry():
    def naive_terms(key):
        level = [(b"", b"")]
        for _ in range(16):
            level = [
                (path + bytes([bit]), term + bytes([(prf + bit) % 256]))
                for path, term in level
                for prf in [blake3(path, key=key).digest()[15]]
                for bit in (0, 1)
            ]
        return [term for _, term in level]

    pairs, wrong = check_adjacent_pairs(naive_terms, KEYS[:2])
    assert wrong / pairs == pytest.approx(1 / 256, rel=0.2)


@pytest.mark.parametrize("bits", WIDTHS)
@seeded
@given(key=keys, data=st.data())
def test_terms_sort_as_their_values_do(bits, key, data):
    values = data.draw(st.sets(signed(bits), min_size=2, max_size=8))
    neighbours = {value - 1 for value in values if value > -(2 ** (bits - 1))}
    terms = RangeHasher(key, bits).terms(sorted(values | neighbours))
    assert all(low < high for low, high in pairwise(terms))


@pytest.mark.parametrize("bits", KERNEL_WIDTHS)
@seeded
@given(key=keys, data=st.data())
def test_the_kernel_agrees_with_the_reference(kernel, bits, key, data):
    values = data.draw(st.lists(signed(bits), max_size=50))
    assert RangeHasher(key, bits).terms(values) == [reference_term(key, bits, v) for v in values]


@pytest.mark.parametrize("bits", KERNEL_WIDTHS)
def test_the_kernel_agrees_however_many_top_bits_a_batch_shares(kernel, bits):
    rng, hasher = random.Random(bits), RangeHasher(KEY, bits)
    for free in range(bits + 1):
        tops = [rng.getrandbits(bits - free) << free for _ in range(2)]
        unsigned = [rng.choice(tops) | rng.getrandbits(free) for _ in range(70 + free)]
        values = [value - 2 ** (bits - 1) for value in unsigned]
        assert hasher.terms(values) == [reference_term(KEY, bits, value) for value in values]


def test_a_loaded_kernel_serves_single_values(kernel, monkeypatch):
    expected = reference_term(KEY, 64, 5)
    monkeypatch.delattr(range_terms, "reference_term")
    assert RangeHasher(KEY, 64).term(5) == expected


@pytest.mark.parametrize("bits", WIDTHS)
def test_values_out_of_range_or_of_another_type_are_refused(bits, either_path):
    hasher, limit = RangeHasher(KEY, bits), 2 ** (bits - 1)
    assert hasher.term(-limit) < hasher.term(limit - 1)
    for bad in (limit, -limit - 1, 1.0, "1", None, True):
        with pytest.raises(InvalidValue):
            hasher.term(bad)
        with pytest.raises(InvalidValue):
            hasher.terms([0, bad, 1])


@pytest.mark.parametrize("bits", [0, 12, 256, 64.0])
def test_other_widths_are_refused(bits):
    with pytest.raises(SchemaError):
        RangeHasher(KEY, bits)
