from math import inf, nan

import pytest

from sqla_searchcrypt.errors import SchemaError
from sqla_searchcrypt.indexes.planner import coincidences, plan


@pytest.mark.parametrize(("rows", "expected"), [(2**31, 128), (2**24, 1), (2**16, 0.00390625)])
def test_coincidences_match_ciphersweets_example(rows, expected):
    assert coincidences(rows, [(16, 24), (8, inf)]) == expected


def test_an_index_counts_for_no_more_than_its_entropy():
    assert coincidences(1024, [(16, 4)]) == 64


def test_two_coincidences_fit_but_the_root_of_the_rows_does_not():
    result = plan(2**16)
    assert (result.widths, result.best, result.problem) == (tuple(range(9, 16)), 15, None)


def test_other_indexes_use_up_bits():
    assert plan(2**16, others=iter([(8, inf), (16, 2)])).widths == (1, 2, 3, 4, 5)


def test_fips_widths_count_their_real_bits():
    assert plan(2**12, backend="fips").widths == tuple(range(7, 16))
    assert plan(2**12, backend="fips", others=[(13, inf)]).best == 3
    assert plan(2**20, backend="fips").widths == tuple(range(16, 24))


def test_no_more_bits_are_advised_than_the_input_has():
    assert plan(10**6, entropy=13.3).widths == (10, 11, 12, 13, 14)


@pytest.mark.parametrize(
    ("rows", "options", "problem"),
    [
        (4, {}, "too few rows"),
        (10**6, {"entropy": 3}, "too few distinct"),
        (10**6, {"others": [(256, inf)] * 9}, "other indexes"),
        (6, {}, "the next leaves"),
    ],
)
def test_the_plan_says_why_no_width_fits(rows, options, problem):
    result = plan(rows, **options)
    assert (result.widths, result.best) == ((), None)
    assert problem in result.problem


@pytest.mark.parametrize(
    "options",
    [
        {"rows": 0},
        {"rows": 10**400},
        {"entropy": -1},
        {"entropy": nan},
        {"others": [(0, 8)]},
        {"backend": "rot13"},
    ],
)
def test_impossible_inputs_are_refused(options):
    with pytest.raises(SchemaError):
        plan(**{"rows": 1000, **options})
