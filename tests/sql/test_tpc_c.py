"""The transactions of TPC-C show and store what plaintext does. These are no TPC results."""

from datetime import datetime
from decimal import Decimal

import pytest
from sqlalchemy import select
from sqlalchemy.exc import NoResultFound

from benchmarks.tpc import c_schema
from benchmarks.tpc.c_transactions import delivery, new_order, order_status, payment, stock_level
from benchmarks.tpc.profiles import EVERYTHING, PERSONAL, PLAIN
from tests.support.answers import assert_alike

NOW = datetime(2024, 5, 6, 7, 8, 9)
SURNAME = c_schema.SURNAMES[1]
WORKLOAD = [
    (stock_level, 1, 1, 18),
    (new_order, 1, 1, 3, [(1, 1, 10), (2, 1, 1), (1, 1, 10), (7, 2, 9), (20, 1, 4)], NOW),
    (new_order, 2, 2, 4, [(7, 2, 10), (7, 2, 10), (3, 2, 2)], NOW),
    (payment, 1, 1, (1, 1), 3, Decimal("1234.56"), NOW),
    (payment, 1, 2, (2, 1), 4, Decimal("0.10"), NOW),
    (payment, 2, 1, (2, 1), SURNAME, Decimal("4999.99"), NOW),
    (payment, 1, 2, (2, 1), 4, Decimal("0.20"), NOW),
    (order_status, 1, 1, 3),
    *[(delivery, 1, carrier, NOW) for carrier in (2, 3, 4, 5)],
    (order_status, 1, 2, SURNAME),
    (stock_level, 1, 1, 18),
]


def work(engine, profile):
    """Returns what each transaction shows, and then the rows of every table."""
    schema, shown = c_schema.declare(profile), []
    with engine.begin() as connection:
        schema.fill(connection, c_schema.rows())
    with pytest.raises(NoResultFound), engine.begin() as connection:
        new_order(connection, schema, 1, 1, 1, [(1, 1, 5), (999, 1, 5)], NOW)
    for transaction, *arguments in WORKLOAD:
        with engine.begin() as connection:
            shown.append(transaction(connection, schema, *arguments))
    assert all(shown)
    with engine.connect() as connection:
        for table in schema.metadata.tables.values():
            shown += sorted(connection.execute(select(table)), key=repr)
    return shown


def test_the_five_transactions_have_the_plain_effect(engine):
    plain = work(engine, PLAIN)
    for profile in (PERSONAL, EVERYTHING):
        assert_alike(work(engine, profile), plain)
