"""However a result is fetched, it gives the plain twin's rows."""

import pytest
from sqlalchemy import select


def mixed(run):
    result = run()
    rows = iter(result)
    return next(rows), result.fetchone(), result.fetchmany(2), next(rows), result.all()


FETCHES = {
    "mixed": mixed,
    "partitions": lambda run: list(run().partitions(4)),
    "frozen": lambda run: run().freeze()().all(),
    "merged": lambda run: run().merge(run()).all(),
    "spliced below": lambda run: run().splice_vertically(run()).all(),
    "spliced beside": lambda run: run().splice_horizontally(run()).all(),
}


def people(t, sifted=True):
    query = select(t.people.c.id, t.people.c.name, t.people.c.pay).order_by(t.people.c.id)
    return query.where(t.people.c.name.in_(["ada", "bob"])) if sifted else query


@pytest.mark.parametrize("sifted", [False, True])
@pytest.mark.parametrize("fetch", FETCHES.values(), ids=FETCHES)
def test_each_way_to_fetch(twins, fetch, sifted):
    plain, encrypted = twins.answers(
        lambda t, session: fetch(lambda: session.connection().execute(people(t, sifted)))
    )
    assert plain and encrypted == plain


def test_rowcount_leaves_out_the_coincidences(twins):
    with twins.session() as session:
        result = session.connection().execute(people(twins.encrypted))
        assert result.rowcount == len(result.all())


def test_a_hint_at_the_end_of_a_statement(twins):
    assert len(twins.assert_same_rows(lambda t: people(t).with_statement_hint("LIMIT 4"))) == 4
