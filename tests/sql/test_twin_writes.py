"""Each write leaves the encrypted twin with the plain twin's rows, and with fresh terms."""

from datetime import date

import pytest
from sqlalchemy import bindparam, case, delete, insert, literal, null, select, update
from sqlalchemy.dialects import mysql, postgresql, sqlite
from sqlalchemy.orm import aliased, with_loader_criteria

from tests.support.contents import assert_same_after, stored

DAY = date(1990, 1, 2)
ROWS = [
    {"id": 101, "name": "eve", "pay": 5, "code": "n1"},
    {"id": 102, "name": None, "pay": -5, "code": "n2"},
    {"id": 103, "name": "", "pay": None, "code": None},
]
CASES = {}


def write(action):
    CASES[action.__name__] = action


@write
def orm_add(t, s):
    people = [t.Person(**ROWS[0]), t.Manager(**ROWS[1], bonus=3), t.Intern(**ROWS[2], school="x")]
    s.add_all([*people, t.Visit(id=99, name="eve"), t.Visit(id=98)])
    s.flush()
    return [(person.name, person.status) for person in people]


@write
def orm_edit(t, s):
    people = s.scalars(select(t.Person).order_by(t.Person.id).limit(6)).all()
    for number, person in enumerate(people):
        person.name, person.pay = (None, None) if number % 2 else (f"n{number}", number)
    s.get(t.Manager, 4).bonus = 77
    s.get(t.Person, 9).pay = null()
    s.flush()
    return [(person.name, person.status) for person in people]


@write
def orm_edit_of_one_compound_member(t, s):
    for visit in s.scalars(select(t.Visit).where(t.Visit.id < 12)).all():
        if visit.id % 3 == 0:
            s.expire(visit, ["day"])
        visit.name = None if visit.id % 4 == 0 else "renamed"
    s.get(t.Visit, 20).day = date(2000, 1, 1)
    s.get(t.Visit, 21).seen = 1


@write
def orm_merge_and_delete(t, s):
    s.merge(t.Person(id=3, name="merged", pay=12))
    s.merge(t.Person(id=300, name="new", pay=13))
    s.delete(s.get(t.Person, 1))


@write
def core_insert_one(t, s):
    s.execute(insert(t.people).values(**ROWS[0], home_town=literal("rome"), note=null()))
    result = s.execute(insert(t.people), ROWS[1])
    return result.inserted_primary_key, result.last_inserted_params()["pay"]


@write
def core_insert_many(t, s):
    s.execute(insert(t.people).values(note="same"), ROWS)


@write
def core_insert_overriding_values(t, s):
    s.execute(insert(t.people).values(name="overridden"), ROWS)


@write
def core_insert_with_named_binds(t, s):
    text = bindparam("text")
    statement = insert(t.people).values(id=bindparam("n"), pay=bindparam("p"), name=text, code=text)
    s.execute(statement, [{"n": 101, "p": 101, "text": "a"}, {"n": 102, "p": 102, "text": "b"}])


@write
def core_insert_positional(t, s):
    s.execute(insert(t.Visit.__table__).values((101, "eve", DAY, 1)))
    s.execute(insert(t.Visit.__table__).values([(102, "eve", None, 1), (103, None, DAY, 1)]))


@write
def multi_values(t, s):
    s.execute(insert(t.people).values([*ROWS, {**ROWS[0], "id": 104, "code": null()}]))


@write
def multi_values_with_defaults(t, s):
    rows = [{"id": 101, "name": literal("a")}, {"id": 102, "name": "b", "status": "old"}]
    s.execute(insert(t.Person).values([*rows, {"id": 103, "name": literal("c")}]))
    s.execute(insert(t.Person).values([{"id": 104, "status": "old"}, {"id": 105}]))


@write
def orm_bulk_insert(t, s):
    s.execute(insert(t.Person), [{**row, "city": "rome"} for row in ROWS])
    s.execute(insert(t.Manager), [{"id": 110, "name": "m", "desk": "d", "bonus": 1}])
    s.execute(insert(t.Visit), [{"id": 101, "name": "eve", "day": DAY}, {"id": 102, "day": DAY}])


@write
def insert_returning(t, s):
    if not s.bind.dialect.insert_returning:
        pytest.skip("MySQL has no RETURNING")
    P = t.Person
    many = s.scalars(insert(P).returning(P, sort_by_parameter_order=True), ROWS).all()
    one = s.execute(insert(P).values(id=104, pay=9).returning(P.pay, P.status, P.pay > 3)).one()
    return many, one


@write
def legacy_bulk(t, s):
    s.bulk_insert_mappings(t.Person, ROWS)
    s.bulk_save_objects([t.Person(id=104, name="x")])
    s.bulk_update_mappings(t.Person, [{"id": 3, "name": "y"}])
    return s.query(t.Person).filter_by(name="ada").update({"pay": 4})


@write
def bulk_update_by_key(t, s):
    held = s.get(t.Person, 3)
    s.execute(update(t.Person), [{"id": 3, "name": "x", "pay": 1}, {"id": 6, "name": None}])
    s.execute(update(t.Manager), [{"id": 1, "name": "y", "bonus": 2}])
    s.execute(update(t.Visit), [{"id": 1, "name": "y", "day": DAY}])
    return held.name


@write
def update_the_searched_column(t, s):
    P = t.Person
    return s.execute(update(P).where(P.name == "ada").values(name="bob", pay=None)).rowcount


@write
def update_twice_from_the_cache(t, s):
    for old, new in [("ada", "x"), ("bob", "y"), ("x", "z")]:
        s.execute(update(t.people).where(t.people.c.name == old).values(name=new))


@write
def update_with_a_bind_named_like_the_column(t, s):
    c = t.people.c
    statement = update(t.people).where(c.name == bindparam("name")).values(name=bindparam("new"))
    s.execute(statement, {"name": "ada", "new": "x"})


@write
def update_many_by_search(t, s):
    c = t.people.c
    statement = update(t.people).where(c.name == bindparam("who"), c.home_town != bindparam("no"))
    rows = [{"who": "ada", "no": "oslo", "pay": 1}, {"who": "bob", "no": "lima", "pay": 2}]
    s.execute(statement, rows)


@write
def ordered_values(t, s):
    c = t.people.c
    s.execute(update(t.people).where(c.pay < 0).ordered_values((c.pay, 3), ("name", "x")))


@write
def update_of_plain_columns_by_a_comparison(t, s):
    P = t.Person
    s.execute(update(P).values(level=case((P.name == "ada", 8), (P.pay > 1, 9), else_=0)))


@write
def update_from_the_same_column(t, s):
    boss = t.people.alias()
    if s.bind.name in ("mysql", "mariadb"):
        return s.execute(update(t.people).values(pay=t.people.c.pay)).rowcount
    joined = update(t.people).where(boss.c.id == t.people.c.boss_id, boss.c.name != "ada")
    return s.execute(joined.where(t.people.c.id > 9).values(pay=boss.c.pay)).rowcount


@write
def update_by_another_table(t, s):
    P, O = t.Person, t.Org  # noqa: E741
    s.execute(update(P).where(P.org_id == O.id, O.title == "oslo").values(name="x"))
    s.execute(update(O).where(O.people.any(P.name == "bob")).values(title="y"))


@write
def update_with_loader_criteria(t, s):
    only = with_loader_criteria(t.Person, t.Person.name != "ada")
    return s.execute(update(t.Person).values(pay=1).options(only)).rowcount


@write
def update_returning(t, s):
    if s.bind.dialect.update_returning:
        P = t.Person
        statement = update(P).where(P.name == "cy").values(pay=8).returning(P.id, P.pay, P.name)
        return sorted(s.execute(statement))


@write
def delete_returning(t, s):
    if not s.bind.dialect.delete_returning:
        pytest.skip("MySQL has no RETURNING")
    P, other = t.Intern, aliased(t.Org)
    chosen = P.org_id.in_(select(other.id).where(other.title != "oslo"))
    return sorted(s.execute(delete(P).where(P.name != "cy", chosen).returning(P.id, P.name)))


@write
def update_all_compound_members(t, s):
    V = t.Visit
    wanted = V.name_day == ("dee", DAY) if t.encrypted else (V.name == "dee") & (V.day == DAY)
    held = s.scalars(select(V).order_by(V.id)).all()
    s.execute(update(V).where(wanted).values(name="x", day=None))
    return [visit.name for visit in held]


def _upsert(s, target, rows, conflict, changes):
    if s.bind.name in ("mysql", "mariadb"):
        statement = mysql.insert(target).values(rows)
        return s.execute(statement.on_duplicate_key_update(changes(statement.inserted)))
    statement = (
        {"sqlite": sqlite, "postgresql": postgresql}[s.bind.name].insert(target).values(rows)
    )
    set_ = changes(statement.excluded)
    return s.execute(statement.on_conflict_do_update(index_elements=conflict, set_=set_))


UPSERTED = [{"id": 101, "code": "c3", "name": "x", "pay": 2}, {**ROWS[1], "code": "fresh"}]


@write
def upsert_on_an_encrypted_column(t, s):
    def changes(new):
        return {"name": new.name, "pay": new.pay, "note": "fixed", "born": None}

    _upsert(s, t.Person, UPSERTED, [t.Person.code], changes)
    _upsert(s, t.people, {**UPSERTED[0], "name": "again"}, ["code"], changes)


@write
def upsert_keyed_by_attributes(t, s):
    changes = {t.Person.city: "rome", t.Person.level: 7}
    _upsert(s, t.Person, UPSERTED[0], [t.Person.code], lambda new: changes)


@write
def update_of_an_alias(t, s):
    if s.bind.name == "postgresql":  # elsewhere SQLAlchemy cannot, with plain columns either
        P = aliased(t.Org)
        s.execute(update(P).where(P.title == "oslo").values(title="x"))


@write
def upsert_with_constants(t, s):
    for pay in (1, 2):
        _upsert(s, t.people, UPSERTED[0], ["code"], lambda new, pay=pay: {t.people.c.pay.key: pay})


@write
def upsert_of_every_column(t, s):
    rows = [{"id": 1, "name": "x", "day": DAY}, {"id": 101, "name": "y", "day": None}]
    _upsert(s, t.Visit, rows, ["id"], lambda new: {column.name: column for column in new})


@write
def upsert_many_with_a_condition(t, s):
    if s.bind.name in ("mysql", "mariadb"):
        statement = mysql.insert(t.people)
        higher = statement.inserted.pay > t.people.c.pay
        statement = statement.on_duplicate_key_update(level=higher, name=statement.inserted.name)
    else:
        statement = {"sqlite": sqlite, "postgresql": postgresql}[s.bind.name].insert(t.people)
        s.execute(statement.on_conflict_do_nothing(index_elements=["code"]), UPSERTED[0])
        statement = statement.on_conflict_do_update(
            index_elements=["code"],
            set_={"name": statement.excluded.name, "note": "fixed"},
            where=statement.excluded.pay > t.people.c.pay,
        )
    s.execute(
        statement, [{"id": 200 + i, "code": f"c{i}", "name": "x", "pay": 2} for i in range(9)]
    )


@pytest.mark.parametrize("name", CASES)
def test_a_write_has_the_plain_effect(twins, name):
    for _ in ("compiled", "cached"):
        assert_same_after(twins, CASES[name])


@pytest.mark.parametrize("synchronize", ["auto", "evaluate", "fetch", False])
@pytest.mark.parametrize("verb", ["update", "delete"])
def test_the_session_is_kept_in_step(twins, synchronize, verb):
    def action(t, s):
        P = t.Intern
        held = s.scalars(select(P).order_by(P.id)).all()
        statement = update(P).values(name="x", pay=3) if verb == "update" else delete(P)
        statement = statement.where(
            (P.name.not_in(["ada", "cy"]) & (P.pay < 50)) | (P.code == "c2")
        )
        count = s.execute(
            statement, execution_options={"synchronize_session": synchronize}
        ).rowcount
        return count, [(p.name, p.pay) if p in s else None for p in held]

    count, _ = assert_same_after(twins, action)
    assert 0 < count < 20


def test_editing_one_column_leaves_the_other_cells_alone(twins):
    t = twins.encrypted
    for model, changed in [
        (t.Person, {"name", "name_bidx", "status", "status_bidx"}),
        (t.Visit, {"name", "name_day_bidx"}),
    ]:
        with twins.session() as session:
            before = stored(session, model.__table__)[2]
            session.get(model, 3).name = "changed"
            session.flush()
            after = stored(session, model.__table__)[2]
        differing = {key for key in before if before[key] != after[key]}
        assert "name" in differing
        assert differing <= changed
