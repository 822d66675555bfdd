"""However a column is declared or copied, it gets its own keys, siblings and constraints."""

import pickle
from dataclasses import asdict
from datetime import date
from typing import Annotated

import pytest
from sqlalchemy import (
    ARRAY,
    JSON,
    CheckConstraint,
    Column,
    Computed,
    Date,
    ForeignKey,
    ForeignKeyConstraint,
    Index,
    Integer,
    MetaData,
    Numeric,
    PickleType,
    PrimaryKeyConstraint,
    String,
    Table,
    TypeDecorator,
    UniqueConstraint,
    bindparam,
    func,
    insert,
    inspect,
    select,
    text,
    update,
)
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.declarative import ConcreteBase
from sqlalchemy.orm import DeclarativeBase, Mapped, MappedAsDataclass, Session, mapped_column
from sqlalchemy.schema import CreateSchema, CreateTable, DropSchema

from sqla_searchcrypt import (
    BlindIndex,
    CompoundIndex,
    DecryptionError,
    Encrypted,
    EncryptedString,
    InvalidValue,
    Keyring,
    KeyUnavailable,
    OPEInteger,
    RangeIndex,
    SchemaError,
    Slow,
    UnsupportedQuery,
    configure,
    term,
    transforms,
)
from sqla_searchcrypt.columns.siblings import terms_of
from sqla_searchcrypt.crypto.blind_terms import BlindHasher
from tests.support.contents import stored
from tests.support.databases import captured
from tests.support.models import Patient
from tests.support.rings import KEY_1, KEY_2


def table_of(*items, name="t", **options):
    return Table(name, MetaData(), Column("id", Integer, primary_key=True), *items, **options)


def test_siblings_are_named_and_indexed_but_not_mapped():
    table = Patient.__table__
    siblings = [
        "email_bidx",
        "ssn_bidx",
        "ssn_last4_bidx",
        "income_ope",
        "born_ope",
        "ssn_born_bidx",
    ]
    assert table.c.keys()[-6:] == siblings
    trees = {tuple(index.columns.keys()): index.unique for index in table.indexes}
    assert trees == {(name,): name == "email_bidx" for name in siblings}
    assert not set(siblings) & set(inspect(Patient).attrs.keys())


def test_declaring_and_creating_need_no_key(engine, monkeypatch):
    monkeypatch.delenv("SEARCHCRYPT_KEYS", raising=False)
    configure(None)
    table = table_of(Column("x", EncryptedString(), BlindIndex()))
    table.create(engine)
    with engine.begin() as connection, pytest.raises(KeyUnavailable, match=r"t\.x.*keygen"):
        connection.execute(insert(table).values(x="a"))


def test_mixins_annotated_types_and_dataclasses(engine):
    Email = Annotated[str, mapped_column(EncryptedString(), BlindIndex(bits=1))]

    class Base(MappedAsDataclass, DeclarativeBase, kw_only=True):
        type_annotation_map = {date: Encrypted(Date())}

    class Shared(MappedAsDataclass, kw_only=True):
        id: Mapped[int] = mapped_column(primary_key=True)
        email: Mapped[Email]
        backup: Mapped[Email] = mapped_column("other", BlindIndex("b", bits=2))
        born: Mapped[date] = mapped_column(RangeIndex())
        both = CompoundIndex("email", "backup", bits=1)

    class One(Shared, Base):
        __tablename__ = "one"

    class Two(Shared, Base):
        __tablename__ = "two"

    Base.metadata.create_all(engine)
    values = {"id": 1, "email": "a", "backup": "a", "born": date(2000, 1, 1)}
    with Session(engine) as session:
        session.add_all([One(**values), Two(**values)])
        session.commit()
        for model in (One, Two):
            assert set(model.__table__.c.keys()[4:]) == {
                "email_bidx", "other_bidx", "other_b_bidx", "born_ope", "both_bidx",
            }  # fmt: skip
            matches = [model.email == "a", model.backup.by("b") == "a", model.both == ("a", "a")]
            assert asdict(session.scalars(select(model).where(*matches)).one()) == values
        one, two = (stored(session, model.__table__)[0] for model in (One, Two))
        assert one["born_ope"] != two["born_ope"]


def test_to_metadata_and_pickling_keep_everything(engine):
    original = table_of(
        Column("org", Integer),
        Column("a", EncryptedString(), BlindIndex(bits=256)),
        Column("b", OPEInteger(), unique=True),
        pair := CompoundIndex("a", "b", bits=2),
        UniqueConstraint("org", "a"),
    )
    same = pickle.loads(pickle.dumps(original.to_metadata(MetaData())))
    renamed = original.to_metadata(MetaData(), name="u")
    for table in (same, renamed):
        assert table.c.keys() == original.c.keys()
        assert len(table.indexes) == len(original.indexes)
        assert len(table.constraints) == len(original.constraints)
        table.create(engine)
    with engine.begin() as connection:
        for table in (same, renamed):
            connection.execute(insert(table).values(id=1, a="x", b=2))
            assert connection.scalar(select(table.c.b).where(pair.of(table) == ("x", 2))) == 2
        assert connection.scalar(select(original.c.a).where(pair == ("x", 2))) == "x"
        assert connection.scalar(select(original.c.a).where(pair != ("x", 2))) is None
        assert stored(connection, same)[0]["b_ope"] != stored(connection, renamed)[0]["b_ope"]


def test_schemas_and_their_translation(engine):
    if engine.name == "sqlite":
        pytest.skip("needs a server")
    schema = f"{engine.url.database}_s"
    columns = lambda: [Column("x", EncryptedString(), BlindIndex(bits=1))]  # noqa: E731
    named, translated = table_of(*columns(), schema=schema), table_of(*columns(), schema="any")
    with engine.begin() as connection:
        connection.execute(CreateSchema(schema))
        try:
            named.create(connection)
            connection.execute(insert(named), [{"x": "a"}, {"x": "b"}, {"x": "c"}])
            found = select(translated.c.id).where(translated.c.x == "b")
            options = {"schema_translate_map": {"any": schema}}
            assert connection.scalar(found, execution_options=options) == 2
        finally:
            connection.execute(DropSchema(schema, cascade=engine.name == "postgresql"))


def test_reflection_keeps_a_declared_column_or_is_refused(engine):
    table = table_of(Column("n", Integer), text_column(BlindIndex()))
    table.create(engine)
    table.metadata.reflect(engine, extend_existing=True, autoload_replace=False)
    reflected = Table("t", MetaData(), text_column(BlindIndex()), autoload_with=engine)
    assert len(reflected.indexes) == 1
    with engine.begin() as connection:
        connection.execute(insert(reflected).values(n=4, x="a"))
        assert connection.scalar(select(table.c.n).where(table.c.x == "a")) == 4
    with pytest.raises(SchemaError, match=r"t\.x.*autoload_replace"):
        table.metadata.reflect(engine, extend_existing=True)


def test_concrete_inheritance(engine):
    class Base(DeclarativeBase):
        pass

    class Worker(ConcreteBase, Base):
        __tablename__ = "worker"
        id = mapped_column(Integer, primary_key=True)
        __mapper_args__ = {"polymorphic_identity": "worker", "concrete": True}

    class Spy(Worker):
        __tablename__ = "spy"
        id = mapped_column(Integer, primary_key=True)
        alias = mapped_column(EncryptedString(), BlindIndex())
        __mapper_args__ = {"polymorphic_identity": "spy", "concrete": True}

    Base.metadata.create_all(engine)
    with Session(engine) as session:
        session.add_all([Worker(id=1), Spy(id=2, alias="fox")])
        session.commit()
        session.expunge_all()
        worker, spy = session.scalars(select(Worker).order_by(Worker.id))
        assert (type(worker), spy.alias) == (Worker, "fox")


def test_a_default_sees_the_plaintext_of_its_row(engine):
    def length(context):
        return len(context.get_current_parameters()["x"])

    table = table_of(text_column(BlindIndex()), Column("n", OPEInteger(), default=length))
    with engine.begin() as connection:
        table.create(connection)
        connection.execute(insert(table), [{"x": "a"}, {"x": "bb"}])
        connection.execute(insert(table).values(x="ccc"))
        connection.execute(insert(table).values(x=bindparam("x")), {"x": "dddd"})
        connection.execute(insert(table).values([{"x": "eeeee"}, {"x": "ffffff"}]))
        assert connection.scalars(select(table.c.n).order_by(table.c.n)).all() == [1, 2, 3, 4, 5, 6]


def test_a_compound_member_may_have_onupdate(engine):
    class Base(DeclarativeBase):
        pass

    class Row(Base):
        __tablename__ = "t"
        id = mapped_column(Integer, primary_key=True)
        n = mapped_column(Integer)
        a = mapped_column(EncryptedString(), onupdate="edited")
        b = mapped_column(EncryptedString())
        ab = CompoundIndex("a", "b")

    Base.metadata.create_all(engine)
    with Session(engine) as session:
        session.add(row := Row(b="b"))
        session.commit()
        row.n = 1
        assert session.scalar(select(Row).where(Row.ab == ("edited", "b"))) is row


def test_awkward_names_are_quoted(engine):
    table = table_of(Column("Se%le ct", OPEInteger(), BlindIndex(bits=1), key="x"), name="Order")
    table.create(engine)
    with engine.begin() as connection:
        connection.execute(insert(table), [{"x": 3}, {"x": 1}, {"x": 2}])
        connection.execute(update(table).where(table.c.x == 3).values(x=0))
        inner = select(table.c.x).subquery()
        assert connection.scalars(
            select(inner).where(inner.c.x != 1).order_by(inner.c.x)
        ).all() == [0, 2]


def test_a_column_may_be_added_to_a_finished_table():
    table = table_of()
    table.append_column(Column("x", OPEInteger(), unique=True))
    Index("by_x", table.c.id, table.c.x.desc())
    assert table.c.keys() == ["id", "x", "x_ope"]
    assert {tuple(i.columns.keys()) for i in table.indexes} == {("x_ope",), ("id", "x_ope")}


UNIQUE = {
    "flag": lambda: [Column("x", EncryptedString(), BlindIndex(bits=256), unique=True)],
    "index flag": lambda: [
        Column("x", EncryptedString(), BlindIndex(bits=256), unique=True, index=True)
    ],
    "unique index": lambda: [Column("x", EncryptedString(), BlindIndex(unique=True), unique=True)],
    "constraint": lambda: [
        Column("x", EncryptedString(), BlindIndex(bits=256)),
        UniqueConstraint("org", "x"),
    ],
    "Index": lambda: [
        Column("x", EncryptedString(backend="fips"), BlindIndex(bits=256)),
        Index("one_each", "org", "x", unique=True),
    ],
}


@pytest.mark.parametrize("how", UNIQUE)
def test_uniqueness_acts_on_the_sibling(engine, how):
    table = table_of(Column("org", Integer), *UNIQUE[how]())
    table.create(engine)
    with engine.begin() as connection:
        connection.execute(insert(table), [{"org": 1, "x": x} for x in ("a", "b", None, None)])
        if how in ("constraint", "Index"):
            connection.execute(insert(table).values(org=2, x="a"))
    with engine.begin() as connection, pytest.raises(IntegrityError):
        connection.execute(insert(table).values(org=1, x="a"))


def test_a_unique_compound_index_treats_nulls_as_sql_does(engine):
    pair = CompoundIndex("a", "b", unique=True, transforms={"a": transforms.casefold})
    table = table_of(Column("a", EncryptedString()), Column("b", Encrypted(Integer)), pair)
    table.create(engine)
    with engine.begin() as connection:
        rows = [("x", 1), ("x", 2), ("x", None), ("x", None), ("y", None)]
        connection.execute(insert(table), [{"a": a, "b": b} for a, b in rows])
        ids = select(table.c.id).order_by(table.c.id)
        assert connection.scalars(ids.where(pair == ("X", 2))).all() == [2]
        assert connection.scalars(ids.where(pair != ("X", 2))).all() == [1, 5]
        with pytest.raises(InvalidValue, match="NULL member"):
            connection.execute(ids.where(pair == ("x", None)))
    with engine.begin() as connection, pytest.raises(IntegrityError):
        connection.execute(insert(table).values(a="X", b=1))


@pytest.mark.parametrize("named", ["keys", "columns", "index"])
def test_an_upsert_finds_a_unique_compound_index(engine, named):
    if engine.name not in ("sqlite", "postgresql"):
        pytest.skip("ON DUPLICATE KEY names no index")
    pair = CompoundIndex("a", "b", unique=True)
    table = table_of(
        Column("a", EncryptedString()), Column("b", EncryptedString()), Column("n", Integer), pair
    )
    target = {"keys": ["b", "a"], "columns": [table.c.a, table.c.b], "index": [pair.of(table)]}
    upsert = {"sqlite": sqlite, "postgresql": postgresql}[engine.name].insert(table)
    upsert = upsert.on_conflict_do_update(index_elements=target[named], set_={"n": table.c.n + 1})
    with engine.begin() as connection:
        table.create(connection)
        for b in "xyx":
            connection.execute(upsert, {"a": "a", "b": b, "n": 1})
        assert dict(connection.execute(select(table.c.b, table.c.n)).all()) == {"x": 2, "y": 1}


class Wrapped(TypeDecorator):
    impl = EncryptedString
    cache_ok = True


class Stripping(EncryptedString):
    def process_bind_param(self, value, dialect):
        return value.strip()


def text_column(*items, **options):
    return Column("x", EncryptedString(), *items, **options)


UNWORKABLE = {
    "unique on a truncated index": lambda: [text_column(BlindIndex(), unique=True)],
    "unique on no index": lambda: [text_column(), UniqueConstraint("id", "x")],
    "B-tree on no index": lambda: [text_column(index=True)],
    "index on an expression": lambda: [c := text_column(BlindIndex()), Index("i", func.lower(c))],
    "index on text": lambda: [text_column(BlindIndex()), Index("i", text("lower(x)"))],
    "partial index": lambda: [text_column(), Index("i", "id", postgresql_where=text("x > 'a'"))],
    "check": lambda: [text_column(), CheckConstraint("length(x) > 3")],
    "column check": lambda: [text_column(CheckConstraint("x <> ''"))],
    "check of two": lambda: [
        c := Column("x", OPEInteger()),
        other := Column("y", OPEInteger()),
        CheckConstraint(c > other),
    ],
    "computed from it": lambda: [text_column(), Column("y", Integer, Computed("length(x)"))],
    "server default": lambda: [text_column(server_default=func.now())],
    "SQL default": lambda: [text_column(default=func.now())],
    "SQL onupdate": lambda: [text_column(onupdate=func.now())],
    "primary key": lambda: [text_column(primary_key=True)],
    "primary key constraint": lambda: [text_column(), PrimaryKeyConstraint("x")],
    "foreign key": lambda: [text_column(ForeignKey("other.x"))],
    "foreign key constraint": lambda: [text_column(), ForeignKeyConstraint(["x"], ["other.x"])],
    "referred to": lambda: [text_column(), Column("y", ForeignKey("t.x"))],
    "referred to with a type": lambda: [text_column(), Column("y", String, ForeignKey("t.x"))],
    "index on plaintext": lambda: [Column("x", String, BlindIndex())],
    "range on text": lambda: [text_column(RangeIndex())],
    "range on any decimal": lambda: [Column("x", Encrypted(Numeric()), RangeIndex())],
    "blind index on JSON": lambda: [Column("x", Encrypted(JSON()), BlindIndex())],
    "unsupported type": lambda: [Column("x", Encrypted(PickleType()))],
    "inside a TypeDecorator": lambda: [Column("x", Wrapped())],
    "inside an array": lambda: [Column("x", ARRAY(EncryptedString()))],
    "variant": lambda: [Column("x", EncryptedString().with_variant(String(), "sqlite"))],
    "as a variant": lambda: [Column("x", String().with_variant(EncryptedString(), "sqlite"))],
    "two indexes in one sibling": lambda: [text_column(BlindIndex(), BlindIndex(bits=8))],
    "sibling's name taken": lambda: [text_column(BlindIndex()), Column("x_bidx", Integer)],
    "sibling's name too long": lambda: [text_column(BlindIndex("n" * 60))],
    "plain member": lambda: [
        Column("x", String),
        Column("y", OPEInteger()),
        CompoundIndex("x", "y"),
    ],
    "mixed backends": lambda: [
        text_column(),
        Column("y", EncryptedString(backend="fips")),
        CompoundIndex("x", "y"),
    ],
    "subclass that converts": lambda: [Column("x", Stripping())],
    "no width fits": lambda: [text_column(BlindIndex(expected_rows=3))],
}


@pytest.mark.filterwarnings("ignore:Table 't' specifies columns")
@pytest.mark.parametrize("what", UNWORKABLE)
def test_a_declaration_that_cannot_work_is_refused(what):
    with pytest.raises(SchemaError, match=r"t\.x"):
        table_of(*UNWORKABLE[what]())


@pytest.mark.parametrize("parent_first", [True, False])
def test_no_other_table_can_refer_to_an_encrypted_column(parent_first):
    metadata = MetaData()
    steps = [
        lambda: Table("t", metadata, text_column(BlindIndex(unique=True))),
        lambda: Table("u", metadata, Column("y", String, ForeignKey("t.x"))),
    ]
    with pytest.raises(SchemaError, match=r"t\.x"):
        for step in steps if parent_first else steps[::-1]:
            step()


def test_the_schema_may_test_for_null(engine):
    table = table_of(
        c := text_column(),
        CheckConstraint("x IS NOT NULL OR 'x' = 'y'"),
        CheckConstraint(c != None),
    )
    table.create(engine)
    with engine.begin() as connection, pytest.raises(Exception, match=r"(?i)constraint"):
        connection.execute(insert(table).values(id=1))


@pytest.mark.parametrize(
    "declare",
    [
        lambda: BlindIndex(bits=0),
        lambda: BlindIndex(bits=257),
        lambda: BlindIndex(bits=8, unique=True),
        lambda: BlindIndex(bits=8, expected_rows=100),
        lambda: BlindIndex("@range"),
        lambda: BlindIndex(transform="casefold"),
        lambda: BlindIndex(slow=Slow(passes=1)),
        lambda: RangeIndex(key_id=-1),
        lambda: OPEInteger(24),
        lambda: Encrypted(str),
        lambda: EncryptedString(backend="rot13"),
        lambda: EncryptedString(key_name="ab"),
        lambda: CompoundIndex("a"),
        lambda: CompoundIndex("a", "a"),
    ],
)
def test_bad_arguments_are_refused(declare):
    with pytest.raises(SchemaError):
        declare()


def test_expected_rows_picks_the_width():
    alone = table_of(text_column(BlindIndex(expected_rows=2**20)))
    beside = table_of(text_column(BlindIndex("a", bits=4), BlindIndex(expected_rows=2**20)))
    assert [terms_of(table.c.x_bidx).bits for table in (alone, beside)] == [19, 15]


def test_a_misplaced_or_damaged_cell_is_never_read(engine):
    shared = EncryptedString()
    tables = [table_of(Column("x", shared), Column("y", shared), name=name) for name in "tu"]
    with engine.begin() as connection:
        for table in tables:
            connection.execute(CreateTable(table))  # without the CHECK, as older tables are
            connection.execute(insert(table).values(x="secret", y="secret"))
        (ours,), (theirs,) = (stored(connection, table) for table in tables)
        flipped = ours["x"][:-1] + bytes([ours["x"][-1] ^ 1])
        for cell in (ours["y"], theirs["x"], flipped, ours["x"][:-1], ours["x"][:9], b""):
            connection.execute(text("UPDATE t SET x = :cell"), {"cell": cell})
            with pytest.raises(DecryptionError, match=r"^t\.x: "):
                connection.execute(select(tables[0])).all()
        configure(Keyring({1: KEY_2}))
        with pytest.raises(DecryptionError, match=r"^u\.x: "):
            connection.execute(select(tables[1])).all()


def test_key_name_keeps_the_keys_across_a_rename(engine):
    old = table_of(Column("x", OPEInteger(), BlindIndex(bits=1)))
    kept = OPEInteger(key_name=("t", "x"), column="x_ope")
    new = table_of(Column("y", kept, BlindIndex(bits=1, column="x_bidx")), name="u")
    with engine.begin() as connection:
        old.create(connection)
        connection.execute(insert(old).values(x=5))
        connection.exec_driver_sql("ALTER TABLE t RENAME TO u")
        if engine.name == "mysql" and not engine.dialect.is_mariadb:
            # MySQL renames no column that a CHECK names. rename_column() sees to that.
            connection.exec_driver_sql("ALTER TABLE u DROP CHECK u_chk_1")
        connection.exec_driver_sql("ALTER TABLE u RENAME COLUMN x TO y")
        assert connection.scalar(select(new.c.y).where(new.c.y == 5, new.c.y > 4)) == 5


def test_the_first_sibling_serves_and_a_standby_is_only_written(engine):
    configure(Keyring({1: KEY_1, 2: KEY_2}))
    table = table_of(
        text_column(BlindIndex(bits=256), BlindIndex(bits=256, key_id=2, column="x_new")),
        Column("y", Encrypted(Integer), RangeIndex(standby=True)),
    )
    with engine.begin() as connection, captured(engine) as sent:
        table.create(connection)
        connection.execute(insert(table).values(x="a", y=1))
        assert connection.scalar(select(table.c.y).where(table.c.x == "a")) == 1
        assert "x_bidx" in sent[-1][0]
        (row,) = stored(connection, table)
        assert row["x_bidx"] != row["x_new"] == term(table.c.x, "a", "x_new")
        assert row["y_ope"] is not None
        with pytest.raises(UnsupportedQuery):
            connection.execute(select(table).where(table.c.y > 0))


@pytest.mark.parametrize("backend", ["gcm", "fips"])
def test_checking_candidates_never_repeats_a_slow_hash(engine, backend, monkeypatch):
    table = table_of(Column("x", EncryptedString(backend=backend), BlindIndex(bits=1, slow=True)))
    with engine.begin() as connection:
        table.create(connection)
        connection.execute(insert(table), [{"x": x} for x in "abcdeb"])
        hashed, one, many = [], BlindHasher.term, BlindHasher.terms
        monkeypatch.setattr(BlindHasher, "term", lambda s, v: hashed.append(v) or one(s, v))
        monkeypatch.setattr(BlindHasher, "terms", lambda s, v: hashed.extend(v) or many(s, v))
        found = connection.scalars(select(table.c.id).where(table.c.x == "b")).all()
    assert sorted(found) == [2, 6]
    assert hashed == [b"b"]


def test_a_full_width_fips_index_tells_trailing_zeros_apart(engine):
    table = table_of(Column("x", EncryptedString(backend="fips"), BlindIndex(bits=256)))
    with engine.begin() as connection:
        table.create(connection)
        connection.execute(insert(table), [{"x": "a"}, {"x": "a\0"}])
        assert len({row["x_bidx"] for row in stored(connection, table)}) == 1
        assert connection.scalars(select(table.c.id).where(table.c.x == "a")).all() == [1]


def test_term_serves_raw_sql(session):
    born = date(1990, 1, 2)
    session.add_all(
        [Patient(email="Ada@x.org", income=5, ssn="1-2345", born=born), Patient(income=9)]
    )
    session.flush()
    for condition, value in [
        ("email_bidx = :term", term(Patient.email, "ADA@x.org")),
        ("income_ope < :term", term(Patient.income, 6)),
        ("ssn_last4_bidx = :term", term(Patient.ssn, "2345", "last4")),
        (
            "ssn_born_bidx = :term AND ssn IS NOT NULL",
            term(Patient.ssn, ("1-2345", born), "ssn_born"),
        ),
    ]:
        sql = text(f"SELECT id FROM patient WHERE {condition}")
        assert session.scalars(sql, {"term": value}).all() == [1]
    with pytest.raises(UnsupportedQuery, match=r"patient\.notes"):
        term(Patient.notes, {})
