import json
import time
from pathlib import Path
from uuid import UUID, uuid4

import pytest
from sqlalchemy import (
    BigInteger,
    Column,
    ForeignKey,
    ForeignKeyConstraint,
    Integer,
    MetaData,
    String,
    Table,
    bindparam,
    case,
    cast,
    delete,
    extract,
    func,
    insert,
    literal,
    select,
    text,
    tuple_,
    type_coerce,
    union_all,
    update,
)
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    Session,
    aliased,
    joinedload,
    mapped_column,
    relationship,
    selectinload,
    subqueryload,
)

from sqla_searchcrypt import (
    ExternalUUID,
    InvalidValue,
    Keyring,
    NoncedUUID,
    SchemaError,
    UnsupportedQuery,
    configure,
)
from tests.support.contents import stored
from tests.support.databases import captured
from tests.support.models import Clinic, Patient
from tests.support.rings import KEY_1, KEY_2

VECTORS = json.loads((Path(__file__).parents[1] / "vectors" / "ids.json").read_text())
VECTOR_RING = Keyring({1: bytes.fromhex(VECTORS["master_key"])})


@pytest.fixture
def clinic(session):
    clinic = Clinic(patients=[Patient(ward=number) for number in range(7)])
    session.add_all([clinic, Clinic()])
    session.commit()
    return clinic


def test_python_sees_uuids_and_the_database_sequential_ids(session, clinic):
    assert [row["id"] for row in stored(session, Patient.__table__)] == list(range(1, 8))
    assert {row["clinic_id"] for row in stored(session, Patient.__table__)} == {1}
    assert {patient.clinic_id for patient in clinic.patients} == {clinic.id}
    assert clinic.id.version == 8
    assert clinic.id != clinic.patients[0].id


@pytest.mark.parametrize("loader", [joinedload, selectinload, subqueryload])
def test_relationships_load(session, clinic, loader):
    wanted = clinic.id
    session.expunge_all()
    found = session.get(Clinic, wanted, options=[loader(Clinic.patients)])
    assert [patient.ward for patient in found.patients] == list(range(7))
    session.expunge_all()
    patients = session.scalars(select(Patient).options(loader(Patient.clinic))).all()
    assert {patient.clinic.id for patient in patients} == {wanted}


def test_an_id_may_be_text_in_either_case(session, clinic):
    patient = clinic.patients[2]
    for spelled in (str(patient.id), str(patient.id).upper(), patient.id.hex):
        assert session.get(Patient, spelled) is patient
    session.execute(update(Patient).where(Patient.id == str(patient.id).upper()).values(ward=99))
    assert patient.ward == 99


def test_inserts_report_external_ids(session, clinic):
    table = Patient.__table__
    one = session.execute(insert(table).values(clinic_id=str(clinic.id))).inserted_primary_key[0]
    if not session.bind.dialect.insert_returning:  # MySQL
        assert session.get(Patient, one).clinic_id == clinic.id
        return
    many = insert(Patient).returning(Patient.id, sort_by_parameter_order=True)
    ids = [one, *session.scalars(many, [{"ward": 11}, {"ward": 12}])]
    assert [session.get(Patient, id_).ward for id_ in ids] == [None, 11, 12]


def test_keyset_paging_follows_the_order_of_insertion(session, clinic):
    ids = [patient.id for patient in clinic.patients]
    wards = select(Patient.ward).order_by(Patient.id)
    assert session.scalars(wards.where(Patient.id > ids[2]).limit(2)).all() == [3, 4]
    assert session.scalars(wards.where(Patient.id.between(ids[1], ids[2]))).all() == [1, 2]
    after = tuple_(Patient.clinic_id, Patient.id) > (clinic.id, ids[4])
    assert session.scalars(wards.where(after)).all() == [5, 6]
    assert session.scalar(select(func.max(Patient.id))) == ids[-1]


@pytest.mark.parametrize("synchronize", ["auto", "evaluate", "fetch"])
def test_the_session_orders_ids_as_the_database_does(session, clinic, synchronize):
    patients, options = list(clinic.patients), {"synchronize_session": synchronize}
    early = update(Patient).where(~(Patient.id >= str(patients[2].id))).values(ward=50)
    session.execute(early, execution_options=options)
    session.execute(delete(Patient).where(Patient.id > patients[4].id), execution_options=options)
    assert [p.ward if p in session else None for p in patients] == [50, 50, 2, 3, 4, None, None]


def test_what_the_session_would_misjudge_is_refused_unless_it_fetches(session, clinic):
    first = clinic.patients[0]
    for ward, condition in enumerate(
        [
            literal(first.id) >= Patient.id,
            tuple_(Patient.id, Patient.id) <= (first.id, first.id),
            Patient.id == bindparam("id_text", str(first.id)),
        ],
        start=20,
    ):
        statement = update(Patient).where(condition).values(ward=ward)
        with pytest.raises(UnsupportedQuery, match="fetch"):
            session.execute(statement)
        session.execute(statement, execution_options={"synchronize_session": "fetch"})
        assert [patient.ward for patient in clinic.patients[:2]] == [ward, 1]


def test_an_id_assigned_as_text_is_the_same_object(session, clinic):
    patient = clinic.patients[0]
    assert session.merge(Patient(id=str(patient.id), ward=9)) is patient
    session.flush()
    assert session.get(Patient, patient.id) is patient
    assert isinstance(patient.id, UUID)


def test_an_id_that_was_never_issued_finds_nothing(session, clinic):
    count = select(func.count()).select_from(Patient)
    real = clinic.patients[0].id
    for forged in (uuid4(), clinic.id, UUID(int=real.int ^ 1), "not a uuid", ""):
        assert session.get(Patient, forged) is None
        for nothing in (Patient.id == forged, Patient.id > forged, Patient.id <= forged):
            assert session.scalar(count.where(nothing)) == 0
        assert session.scalar(count.where(Patient.id != forged)) == 7
        assert session.scalar(count.where(Patient.id.not_in([forged, real]))) == 6
        pairs = tuple_(Patient.id, Patient.ward).in_([(forged, 0), (real, 0)])
        assert session.scalar(count.where(pairs)) == 1


def test_one_bind_serves_ids_of_two_tables(session, clinic):
    either = (Patient.id == bindparam("id")) | (Patient.clinic_id == bindparam("id"))
    count = select(func.count()).where(either)
    assert session.scalar(count, {"id": clinic.id}) == 7
    assert session.scalar(count, {"id": clinic.patients[0].id}) == 1


@pytest.mark.parametrize("bad", [uuid4(), "nonsense", 1, literal(1)], ids=type)
def test_a_write_refuses_what_the_column_never_issued(session, clinic, bad):
    for statement in (insert(Patient), update(Patient.__table__)):
        with pytest.raises(InvalidValue, match=r"clinic\.id"):
            session.execute(statement.values(clinic_id=bad))


def test_a_bare_integer_is_refused_in_a_query(session, clinic):
    for condition in (Patient.id == 1, Patient.id.in_([1]), literal(1) < Patient.id):
        with pytest.raises(InvalidValue, match=r"patient\.id.*not int"):
            session.execute(select(Patient).where(condition))
    with pytest.raises(InvalidValue):
        session.get(Patient, 1)


def test_a_stored_id_out_of_range_is_refused(session):
    for stored_id in (-5, 2**60):
        session.execute(text("DELETE FROM clinic"))
        session.execute(text("INSERT INTO clinic (id) VALUES (:id)"), {"id": stored_id})
        with pytest.raises(InvalidValue, match=r"clinic\.id"):
            session.scalars(select(Clinic)).all()


@pytest.mark.parametrize(
    "statement",
    [
        select(cast(Patient.id, String)),
        select(Patient.id + 1),
        select(-Patient.id),
        select(extract("year", Patient.id)),
        select(func.to_json(tuple_(Patient.id, Patient.ward))),
        select(func.unnest(func.array_agg(Patient.id))),
        select(func.json_agg(Clinic.__table__.table_valued())),
        select(func.sum(Patient.id)),
        select(func.concat(Patient.id, "")),
        select(func.coalesce(Patient.clinic_id, Patient.id)),
        select(case((Patient.ward > 1, Patient.id), else_=Patient.clinic_id)),
        select(Patient).where(Patient.id.like("1%")),
        select(Patient).where(Patient.id == Patient.ward),
        select(Patient).where(Patient.id == Patient.clinic_id),
        select(Patient).where(Patient.ward.in_(select(Clinic.id))),
        union_all(select(Patient.id), select(Clinic.id)),
        update(Patient).values(ward=Patient.id),
        update(Patient).values(clinic_id=Patient.id),
        insert(Clinic).from_select(["id"], select(Patient.id)),
    ],
    ids=range(19),
)
def test_sql_cannot_reach_the_internal_id(session, statement):
    with pytest.raises(UnsupportedQuery, match="ExternalUUID"):
        session.execute(statement)


def test_sql_may_pass_ids_between_their_own_columns(session, clinic):
    last = select(func.max(Clinic.id)).scalar_subquery()
    session.execute(update(Patient).where(Patient.ward < 2).values(clinic_id=last))
    assert session.scalar(select(func.count()).where(Patient.clinic_id == last)) == 2
    assert session.scalar(select(func.count(func.distinct(Patient.clinic_id)))) == 2
    assert session.scalar(select(type_coerce(func.max(Patient.id), BigInteger))) == 7


def test_ids_keep_resolving_after_the_primary_key_changes(session, clinic):
    published = clinic.id
    session.close()
    configure(Keyring({1: KEY_1, 2: KEY_2}))
    assert session.get(Clinic, published).id == published


@pytest.mark.parametrize("scheme", ["uuid8", "aes", "cycle-walk", "uuid7"])
def test_every_scheme_works_as_a_key_and_through_foreign_keys(engine, scheme):
    configure(VECTOR_RING)
    metadata = MetaData()
    # Declared before the table that they refer to, one with a type of its own.
    notes = Table(
        "notes",
        metadata,
        Column("owner", ForeignKey("contacts.id")),
        Column("author", ExternalUUID(), ForeignKey("contacts.id")),
    )
    contacts = Table("contacts", metadata, Column("id", ExternalUUID(scheme), primary_key=True))
    metadata.create_all(engine)
    with engine.begin() as connection:
        ids = []
        for _ in range(3):
            ids += connection.execute(insert(contacts)).inserted_primary_key
            time.sleep(0.002)  # a UUIDv7 orders by the millisecond
        connection.execute(insert(notes), [{"owner": id_, "author": ids[0]} for id_ in ids])
        joined = select(notes).join(contacts, notes.c.author == contacts.c.id)
        rows = connection.execute(joined.where(contacts.c.id == ids[0]).order_by("owner")).all()
        assert rows == [(id_, ids[0]) for id_ in ids]
        raw = stored(connection, contacts)[0]["id"]
    if scheme == "uuid7":
        internal = UUID(str(raw))
        assert internal.version == 7
        assert abs((internal.int >> 80) / 1000 - time.time()) < 3600
        assert len({id_.int >> 96 for id_ in ids}) == 3
    else:
        known = {(v["scheme"], v["id"], v["nonce"]): v["external"] for v in VECTORS["ids"]}
        assert str(ids[0]) == known[scheme, 1, None]


def _contacts(engine, scheme):
    class Base(DeclarativeBase):
        pass

    class Contact(Base):
        __tablename__ = "contacts"
        id = mapped_column(BigInteger().with_variant(Integer, "sqlite"), primary_key=True)
        nonce = mapped_column(BigInteger, nullable=False)
        public_id = NoncedUUID("id", "nonce", scheme)

    Base.metadata.create_all(engine)
    return Contact


@pytest.mark.parametrize("scheme", ["uuid8", "aes", "cycle-walk"])
def test_a_row_may_store_its_own_nonce(engine, scheme):
    Contact = _contacts(engine, scheme)
    with Session(engine) as session:
        contacts = [Contact() for _ in range(4)]
        assert contacts[0].public_id is None
        session.add_all(contacts)
        session.commit()
        ids = [contact.public_id for contact in contacts]
        assert len({contact.nonce for contact in contacts}) == 4
        assert session.scalars(select(Contact.public_id).order_by(Contact.id)).all() == ids

        for entity in (Contact, aliased(Contact)):
            numbers = select(entity.id).order_by(entity.id)
            for condition, expected in [
                (entity.public_id == ids[1], [2]),
                (entity.public_id == str(ids[2]), [3]),
                (entity.public_id != ids[1], [1, 3, 4]),
                (entity.public_id.in_([ids[0], uuid4(), "x", ids[3]]), [1, 4]),
                (entity.public_id.not_in([ids[0], uuid4()]), [2, 3, 4]),
            ]:
                assert session.scalars(numbers.where(condition)).all() == expected

        with captured(engine) as sent:
            contacts[1].nonce += 1
            assert session.scalar(select(Contact).where(Contact.public_id == ids[1])) is None
        assert "WHERE (contacts.id = " in sent[-1][0]


def test_nonced_ids_match_the_vectors(engine):
    configure(VECTOR_RING)
    columns = Column("id", BigInteger), Column("nonce", BigInteger)
    for scheme in ("uuid8", "aes", "cycle-walk"):
        (vector,) = (v for v in VECTORS["ids"] if v["scheme"] == scheme and v["nonce"])
        table = Table("contacts", MetaData(), *(Column(c.name, c.type) for c in columns))
        public_id = NoncedUUID("id", "nonce", scheme).of(table)
        with engine.begin() as connection:
            table.create(connection)
            signed = vector["id"] - 2**64 if vector["id"] >= 2**63 else vector["id"]
            connection.execute(insert(table).values(id=signed, nonce=vector["nonce"]))
            assert str(connection.scalar(select(public_id))) == vector["external"]
            table.drop(connection)


def test_ids_that_are_already_published_can_be_adopted(engine):
    Contact = _contacts(engine, "aes")
    published = [
        UUID(int=number * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128) for number in range(9)
    ]
    with Session(engine) as session:
        session.add_all(Contact(public_id=id_) for id_ in published)
        session.commit()
        for id_ in published:
            assert (
                session.scalars(select(Contact).where(Contact.public_id == id_)).one().public_id
                == id_
            )


@pytest.mark.parametrize("parent_first", [True, False])
def test_a_foreign_key_that_became_a_plain_uuid_holds_the_ids(engine, parent_first):
    class Base(DeclarativeBase):
        pass

    def declare_parent():
        class Parent(Base):
            __tablename__ = "parent"
            id = mapped_column(ExternalUUID(), primary_key=True)
            children = relationship("Child", cascade="all, delete-orphan")

        return Parent

    Parent = declare_parent() if parent_first else None

    class Child(Base):
        __tablename__ = "child"
        __table_args__ = (ForeignKeyConstraint(["parent_id"], ["parent.id"]),)
        id = mapped_column(Integer, primary_key=True)
        parent_id: Mapped[UUID]

    Parent = Parent or declare_parent()
    Base.metadata.create_all(engine)
    with Session(engine) as session:
        session.add(parent := Parent(children=[Child(), Child()]))
        session.commit()
        assert [row["parent_id"] for row in stored(session, Child.__table__)] == [1, 1]
        assert [child.parent_id for child in parent.children] == [parent.id] * 2
        session.delete(parent)
        assert session.scalars(select(Child)).all() == []


def test_a_relationship_through_another_type_is_refused():
    class Base(DeclarativeBase):
        pass

    class Node(Base):
        __tablename__ = "node"
        id = mapped_column(ExternalUUID(), primary_key=True)
        parent_id = mapped_column(String(36), ForeignKey("node.id"))
        children = relationship("Node")

    try:
        with pytest.raises(SchemaError, match=r"node\.parent_id refers to the ExternalUUID"):
            Base.registry.configure()
    finally:
        Base.registry.dispose()
