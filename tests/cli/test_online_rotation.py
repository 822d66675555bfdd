"""A whole rotation, indexes included, under connections that compare each answer with plaintext."""

from sqlalchemy import Column, Integer, MetaData, Table, select
from sqlalchemy.schema import CreateColumn

from sqla_searchcrypt import (
    BlindIndex,
    Encrypted,
    EncryptedString,
    Keyring,
    RangeIndex,
    check_database,
    configure,
    transforms,
)
from tests.cli.traffic import Application, let_work
from tests.support import databases
from tests.support.rings import KEY_1, KEY_2, KEY_3

OWNERS = 2
OLD, NEW = {"key_id": 1}, {"key_id": 3}


def people(*generations):
    def indexes(kind, sibling, **settings):
        return [kind(column=f"{sibling}{g['key_id']}", **settings, **g) for g in generations]

    emails = indexes(BlindIndex, "email_", unique=True, transform=transforms.casefold)
    return Table(
        "people",
        MetaData(),
        Column("id", Integer, primary_key=True, autoincrement=False),
        Column("owner", Integer),
        Column("email", EncryptedString(), *emails),
        Column("town", EncryptedString(backend="boring"), *indexes(BlindIndex, "town_", bits=2)),
        Column("income", Encrypted(Integer()), *indexes(RangeIndex, "income_")),
    )


BEFORE = people(OLD)
WRITING_BOTH = people(OLD, NEW | {"standby": True})
READING_NEW = people(NEW, OLD)
AFTER = people(NEW)


def add_siblings(engine):
    for tree in WRITING_BOTH.indexes:
        (column,) = tree.columns
        if column.name not in BEFORE.c:
            with engine.begin() as connection:
                definition = CreateColumn(column).compile(connection)
                connection.exec_driver_sql(f"ALTER TABLE people ADD COLUMN {definition}")
            tree.create(engine)


def drop_siblings(engine):
    for tree in BEFORE.indexes:
        tree.drop(engine)
        with engine.begin() as connection:
            connection.exec_driver_sql(f"ALTER TABLE people DROP COLUMN {tree.columns[0].name}")


def test_every_answer_stays_right(clinic, url):
    def command(*arguments, models):
        return clinic(*arguments, "--models", f"tests.cli.test_online_rotation:{models}")

    def use(ring):
        configure(ring)
        let_work(applications)

    def deploy(table):
        check_database(engine, table)
        for application in applications:
            application.table = table
            let_work(applications)

    def steps():
        return sum(application.steps for application in applications)

    patient = {"connect_args": {"timeout": 60}} if url.drivername == "sqlite" else {}
    keys = {1: KEY_1, 2: KEY_2, 3: KEY_3}
    with databases.connected(url, **patient) as engine:
        BEFORE.create(engine)
        applications = [Application(engine, owner, BEFORE) for owner in range(OWNERS)]
        try:
            for application in applications:
                application.start()
            use(Keyring(keys, primary=1))
            # Back and forth, until many steps have run beside a rotation.
            overlapping = 0
            while overlapping < 12:
                for primary in (2, 3):
                    use(Keyring(keys, primary))
                    overlapping -= steps()
                    assert command("rotate", models="BEFORE").status == 0
                    overlapping += steps()
            assert command("key-usage", 2, models="BEFORE").status == 0

            add_siblings(engine)
            deploy(WRITING_BOTH)
            assert "people.email_3: no term" in command("check", models="WRITING_BOTH").out
            assert command("check", "--repair", models="WRITING_BOTH").status == 0
            deploy(READING_NEW)
            deploy(AFTER)
            assert command("key-usage", 1, models="AFTER").status == 1
            drop_siblings(engine)
            assert command("key-usage", 1, models="AFTER").status == 0
            use(Keyring({3: KEY_3}))
        finally:
            for application in applications:
                application.stopping = True
            for application in applications:
                application.join()
        assert [application.failure for application in applications] == [None] * OWNERS
        with engine.connect() as connection:
            stored = {row.id: row._asdict() for row in connection.execute(select(AFTER))}
    assert stored == {id_: row for a in applications for id_, row in a.twin.items()}
    assert command("check", models="AFTER").status == 0
