"""Statements on owned columns give the plain twin's rows, in which an erased value is NULL."""

from contextlib import contextmanager

import pytest
from sqlalchemy import create_engine, update
from sqlalchemy.orm import with_loader_criteria

from sqla_searchcrypt import KeyStore, UnsupportedQuery, configure
from tests.sql.test_twin_reads import CASES, POSITIONS, PREDICATES
from tests.support import databases
from tests.support.rings import RING
from tests.support.twins import Twins

ERASED = 3
# Raw SQL brings no owner along, and loader criteria do not reach the others' tables.
UNFIT = {"entities_from_text", "typed_text", "aliased_inheritance", "core_alias", "core_table"}
OWNED = ("name", "home_town", "code", "pay", "born", "active", "note", "status")


@contextmanager
def _twins(database_name, folder, scan):
    with databases.scratch(database_name, folder) as url, databases.connected(url) as engine:
        store = KeyStore(keys := create_engine(f"sqlite:///{folder / 'keys.db'}"))
        store.create()
        configure(RING, owners=store)
        twins = Twins(engine, scan=scan, owner=("team", "level"))
        store.erase("team", ERASED)
        people = twins.plain.people
        with engine.begin() as connection:
            nulls = dict.fromkeys(column for column in people.c if column.name in OWNED)
            connection.execute(update(people).where(people.c.level == ERASED).values(nulls))
        yield twins, store
        keys.dispose()


@pytest.fixture(scope="module")
def filled(database_name, tmp_path_factory):
    with (
        _twins(database_name, tmp_path_factory.mktemp("indexed"), False) as indexed,
        _twins(database_name, tmp_path_factory.mktemp("scanned"), True) as scanned,
    ):
        yield {"indexed": indexed, "scanned": scanned}


def use(filled, which):
    twins, store = filled[which]
    configure(RING, owners=store)
    return twins


def of_team(t, statement, team):
    return statement.options(
        with_loader_criteria(t.Person, t.Person.level == team, include_aliases=True)
    )


def refused_among(twins, builds, ordered=lambda name: False):
    """Returns the names of the statements that are refused. Each other must be right."""
    refused = set()
    for name, build in builds.items():
        try:
            twins.assert_same_rows(build, ordered=ordered(name))
        except UnsupportedQuery:
            refused.add(name)
    return refused


def test_scan_answers_each_predicate_across_owners(filled):
    builds = {
        (predicate, position): lambda t, test=test, place=place: place(t, test(t.Person, "ada", 7))
        for predicate, test in PREDICATES.items()
        for position, place in POSITIONS.items()
    }
    assert not refused_among(use(filled, "scanned"), builds)


@pytest.mark.parametrize("position", ["where", "inverted", "on"])
def test_indexes_answer_each_predicate_for_one_owner(filled, position):
    def build(test, team):
        def pinned(t):
            found = test(t.Person, "ada", 7)
            if position == "on":
                return POSITIONS[position](t, found & (t.Person.level == team))
            return POSITIONS[position](t, found).where(t.Person.level == team)

        return pinned

    builds = {
        (name, team): build(test, team)
        for name, test in PREDICATES.items()
        for team in (1, ERASED, 99)
    }
    assert not refused_among(use(filled, "indexed"), builds)


@pytest.mark.parametrize(
    ("which", "team"), [("scanned", None), ("indexed", None), ("indexed", 2), ("indexed", ERASED)]
)
def test_a_statement_is_right_or_refused(filled, which, team):
    def build(case):
        if team is None:
            return lambda t: case(t, "ada", 7)
        return lambda t: of_team(t, case(t, "ada", 7), team)

    builds = {name: build(case) for name, (case, _) in CASES.items() if name not in UNFIT}
    refused = refused_among(use(filled, which), builds, lambda name: CASES[name][1])
    if which == "scanned":
        assert not refused
    elif team:
        # SQLAlchemy 2.0 gives any() no loader criteria, and the others compare two sources.
        assert refused <= {"any_of_a_collection", "self_join", "subquery_with_repeated_names"}
    else:
        assert "limit_and_offset" in refused
