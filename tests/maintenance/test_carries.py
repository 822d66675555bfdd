"""What range terms give away through their carries, against every way to make the same bytes."""

import random
from itertools import product

from sqlalchemy import Column, LargeBinary, MetaData, Table, create_engine, insert
from sqlalchemy.dialects import mysql

from sqla_searchcrypt import Encrypted, RangeIndex
from sqla_searchcrypt.crypto.range_terms import reference_term
from sqla_searchcrypt.maintenance.audit.audited import Target
from sqla_searchcrypt.maintenance.audit.carries import Side, shown_below_fork, shows_sign
from sqla_searchcrypt.maintenance.audit.exposure import audit_range


def possible_values(terms, bits):
    """For each term, the offset values that it has under some choice of the random bytes."""

    def fit(assigned, randoms):
        if len(assigned) == len(terms):
            yield assigned
            return
        for value, made in candidates[len(assigned)]:
            if all(randoms.get(prefix, byte) == byte for prefix, byte in made.items()):
                yield from fit([*assigned, value], randoms | made)

    candidates = [[] for _ in terms]
    for (place, term), value in product(enumerate(terms), range(2**bits)):
        digits = f"{value:0{bits}b}"
        rest = int.from_bytes(term) - 128 * int.from_bytes(bytes(map(int, digits)))
        if 0 <= rest < 256**bits:
            made = {digits[:n]: byte for n, byte in enumerate(rest.to_bytes(bits))}
            candidates[place].append((value, made))
    return [set(values) for values in zip(*fit([], {}), strict=True)]


def test_the_audit_counts_the_bits_that_are_certain():
    bits, seeded = 5, random.Random(9)
    table = Table("t", MetaData(), Column("x_ope", LargeBinary))
    counted = certain = carried = 0
    with create_engine("sqlite://").connect() as connection:
        table.create(connection)
        for _ in range(150):
            key, values = seeded.randbytes(32), seeded.sample(range(-16, 16), seeded.randint(1, 3))
            terms = [reference_term(key, bits, value) for value in values]
            connection.execute(insert(table), [{"x_ope": term} for term in terms])
            audit = audit_range(connection, Target(table.c.x_ope, (), "range", bits, False), None)
            connection.execute(table.delete())
            known = [
                sum(len({value >> height & 1 for value in possible}) == 1 for height in range(bits))
                for possible in possible_values(terms, bits)
            ]
            assert round(audit.mean_exposed_bits * len(terms)) <= sum(known)
            assert audit.max_exposed_bits <= max(known)
            counted += audit.mean_exposed_bits * len(terms)
            carried += audit.mean_carry_bits * len(terms)
            certain += sum(known)
    assert counted > 0.98 * certain > counted - carried


def test_how_often_a_pair_shows_the_next_bit_and_a_term_its_sign():
    seeded, trials = random.Random(3), 2000
    unequal_carries = next_bits = signs = 0
    for _ in range(trials):
        key, values = seeded.randbytes(32), sorted(seeded.sample(range(-(2**15), 2**15), 2))
        terms = [reference_term(key, 16, value) for value in values]
        lower, upper = (Side(int.from_bytes(term), False) for term in terms)
        height = ((values[0] + 2**15) ^ (values[1] + 2**15)).bit_length() - 1
        unequal_carries += (terms[1][16 - height] - terms[0][16 - height]) % 256 != 128
        next_bits += any(shown_below_fork(lower, upper, height))
        signs += shows_sign(lower, 16)
        if terms[0][0] == 1 and terms[0][1] != 0:
            assert values[0] >= 0
    assert 0.34 < unequal_carries / trials < 0.41
    assert 0.59 < next_bits / trials < 0.66
    assert 0.46 < signs / trials < 0.54


def test_the_upper_half_of_an_unsigned_type_is_one_more_branch():
    column = Column("x", Encrypted(mysql.SMALLINT(unsigned=True)), RangeIndex())
    table = Table("t", MetaData(), column)
    (index,) = column.type.searchable.indexes
    terms = Table("t", MetaData(), Column("x_ope", LargeBinary)).c.x_ope
    with create_engine("sqlite://").connect() as connection:
        table.create(connection)
        connection.execute(insert(table), [{"x": x} for x in (0, 1, 2**15, 2**15 + 1)])
        audit = audit_range(connection, Target(terms, (), "range", 16, False, index=index), None)
    assert (audit.verdict, audit.varying_bits) == ("dense", 2)
