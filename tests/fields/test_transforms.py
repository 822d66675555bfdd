import json
from pathlib import Path

import pytest

from sqla_searchcrypt.crypto.blind_terms import BlindHasher, Slow
from sqla_searchcrypt.crypto.hierarchy import index_key
from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields import transforms

VECTORS = json.loads((Path(__file__).parents[1] / "vectors/ciphersweet.json").read_bytes())


@pytest.mark.parametrize("backend", VECTORS["backends"])
@pytest.mark.parametrize("name", sorted(set(transforms.__all__) - {"casefold", "loose", "exact"}))
def test_transformed_terms_match_ciphersweet(backend, name):
    indexes = VECTORS["backends"][backend]["indexes"]
    index = next(index for index in indexes if index["transform"] == name)
    master = bytes.fromhex(VECTORS["master_key"])
    key = index_key(master, VECTORS["table"], VECTORS["column"], index["name"])
    hasher = BlindHasher(backend, key, index["bits"], Slow() if index["slow"] else None)
    transform = getattr(transforms, name)
    for text, term in index["terms"]:
        result = transform(text)
        assert hasher.term(result if isinstance(result, bytes) else result.encode()) == term
        assert hasher.term(transform(text.encode())) == term


@pytest.mark.parametrize(
    ("text", "folded"),
    [
        ("Ada@Example.ORG", "ada@example.org"),
        ("ZOE\u0308", "zo\u00eb"),
        ("Stra\u00dfe", "strasse"),
        ("\u03a3\u03c2", "\u03c3\u03c3"),
        ("\u01f0", "\u01f0"),  # folding decomposes it
        ("\u03b1\u0345\u0301", "\u03ac\u03b9"),  # marks are ordered before they are folded
    ],
)
def test_casefold_ignores_case_and_composition(text, folded):
    assert transforms.casefold(text) == folded
    assert transforms.casefold(text.encode()) == folded.encode()


def test_ciphersweets_transforms_know_only_ascii():
    assert transforms.lowercase("\u00c9A") == "\u00c9a"
    assert transforms.first_character("\u00c9A") == b"\xc3"
    assert transforms.last_four_digits("\u0663 1-2") == "0012"


@pytest.mark.parametrize("name", transforms.__all__)
def test_a_transform_refuses_other_types(name):
    with pytest.raises(InvalidValue, match="not int"):
        getattr(transforms, name)(123456789)


@pytest.mark.parametrize(
    ("transform", "value"), [(transforms.casefold, b"\xff"), (transforms.lowercase, "\ud800")]
)
def test_broken_text_is_refused_with_no_error_chained(transform, value):
    with pytest.raises(InvalidValue) as caught:
        transform(value)
    assert caught.value.__context__ is None


@pytest.mark.parametrize(
    ("text", "folded"),
    [
        (" Zo\u00cb  ", " zoe"),
        ("ZOE\u0308\t", "zoe\t"),
        ("Stra\u00dfe", "strasse"),
        ("\u0130\uff21\u2121", "iatel"),
        ("\u0915\u0941", "\u0915\u0941"),  # a vowel sign is no accent
    ],
)
def test_loose_ignores_case_accents_and_trailing_spaces(text, folded):
    assert transforms.loose(text) == transforms.loose(folded) == folded
    assert transforms.loose(text.encode()) == folded.encode()
