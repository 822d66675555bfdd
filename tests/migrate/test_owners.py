"""Migrations of columns with `owner=`, for all owners in one run."""

from hashlib import sha256
from uuid import UUID

import pytest
from alembic.util import CommandError
from sqlalchemy import select

from sqla_searchcrypt import Encrypted, Keyring, KeyStore, check_database, configure, tenant
from tests.support import databases
from tests.support.contents import stored
from tests.support.projects import table
from tests.support.rings import KEY_1, KEY_3, RING

PERSON, TEAM = "owner=('person', 'person_id')", "owner=('team', 'team')"
ROWS = [
    {"id": n, "person_id": n % 3, "team": f"t{n % 2}", "ssn": f"ssn {n % 4}" if n < 9 else None}
    for n in range(1, 10)
]


def model(ssn, *more):
    plain = "Column('person_id', Integer), Column('team', String(9))"
    return table(plain, f"Column('ssn', {ssn})", *more)


def new_store(engine):
    found = KeyStore(engine)
    found.create()
    return found


@pytest.fixture
def store(tmp_path):
    with databases.connected(f"sqlite:///{tmp_path / 'keys.db'}") as engine:
        yield new_store(engine)


def generate(project, source, owners):
    project.declare(source)
    project.autogenerate()
    configure(RING, owners=owners)


def migrate(project, source, owners):
    generate(project, source, owners)
    project.upgrade()
    project.assert_settled()


def values(project, name="ssn"):
    if isinstance(project.models.patient.c.ssn.type, Encrypted):
        check_database(project.engine, project.models.metadata)
    return [row[name] for row in project.rows()]


def raw(project):
    with project.engine.connect() as connection:
        return stored(connection, project.models.patient)


def without(*persons):
    return [None if row["person_id"] in persons else row["ssn"] for row in ROWS]


def test_an_owner_is_added_changed_and_removed_both_ways(project, store):
    stages = [
        model("String(20)"),
        model(f"EncryptedString({PERSON}), BlindIndex(unique=True)"),
        model(f"EncryptedString({PERSON}), TextIndex(), BlindIndex(bits=256, shared='ssn')"),
        model(f"EncryptedString({TEAM}, bind_to='id', backend='boring'), BlindIndex()"),
        model("EncryptedString(), BlindIndex()"),
    ]
    migrate(project, stages[0], store)
    project.insert(ROWS)
    for stage in stages[1:]:
        migrate(project, stage, store)
        assert values(project) == without()
    for stage in stages[-2::-1]:
        project.downgrade()
        project.declare(stage)
        assert values(project) == without()


def test_indexes_move_off_a_master_key(sqlite_project, store):
    project, both = sqlite_project, Keyring({1: KEY_1, 2: KEY_3})
    owned = model(f"EncryptedString({PERSON}), BlindIndex(), BlindIndex('b', bits=256, shared='b')")
    migrate(project, owned, store)
    project.insert(ROWS)
    store.erase("person", 1)
    for move in ("1, moving_to=2", "2, moving_from=1", "2"):
        generate(project, f"set_index_key(metadata, {move})\n{owned}", store)
        configure(both, owners=store)
        project.upgrade()
    store._rewrap()
    configure(Keyring({2: KEY_3}), owners=store)
    assert values(project) == without(1)
    patient = project.models.patient
    assert project.ids((patient.c.person_id == 2) & (patient.c.ssn == "ssn 2")) == [2]


def test_an_erasure_outlasts_rewrites_and_stops_none(project, store):
    def required(ssn, *more):
        return model(f"{ssn}, nullable=False", *more)

    migrate(project, required("String(20)"), store)
    project.insert(ROWS[:8])
    migrate(project, required(f"EncryptedString({PERSON})"), store)
    store.erase("person", 1)
    added = f"Column('n', OPEInteger({PERSON}), nullable=False, default=7)"
    padded = f"EncryptedString({PERSON}, pad=32), BlindIndex()"
    migrate(project, required(padded, added, "CompoundIndex('ssn', 'n')"), store)
    assert values(project) == without(1)[:8]
    assert values(project, "n") == [ssn and 7 for ssn in without(1)[:8]]
    project.downgrade()
    with pytest.raises(CommandError, match=r"id = 1: .* NOT NULL, but .* erased"):
        project.downgrade()
    project.upgrade()
    migrate(project, model("String(20)"), store)
    assert values(project) == without(1)[:8]


def test_a_value_whose_owner_is_null_or_erased_stops_the_step(project, store):
    migrate(project, model("String(20)"), store)
    project.insert([*ROWS[:8], ROWS[8] | {"person_id": None, "ssn": "nobody's"}])
    before = project.rows()
    generate(project, model(f"EncryptedString({PERSON}), BlindIndex()"), store)
    with pytest.raises(CommandError, match=r"id = 9: .* person_id"):
        project.upgrade()
    assert project.execute("SELECT ssn FROM patient ORDER BY id") == [(r["ssn"],) for r in before]
    project.execute("UPDATE patient SET ssn = NULL WHERE id = 9")
    store.erase("person", 2)
    with pytest.raises(CommandError, match=r"id = 2: .* discard_erased=True"):
        project.upgrade()
    project.edit_script("existing=", "discard_erased=True, existing=")
    project.upgrade()
    assert values(project) == without(2)


def test_a_wrong_store_or_master_key_stops_before_any_plaintext_is_dropped(sqlite_project, store):
    project, owned = sqlite_project, f"EncryptedString({PERSON})"
    migrate(project, model(owned, "Column('a', Text)"), store)
    project.insert([row | {"a": "a"} for row in ROWS])
    generate(project, model(owned, f"Column('a', EncryptedString({TEAM}))"), store)
    with databases.connected("sqlite://") as engine:
        configure(RING, owners=new_store(engine))
        with pytest.raises(CommandError, match="application's key store"):
            project.upgrade()
    configure(Keyring({1: KEY_3}), owners=store)
    with pytest.raises(CommandError, match="does not unwrap"):
        project.upgrade()
    assert project.execute("SELECT DISTINCT a FROM patient") == [("a",)]


def test_the_owners_column_is_kept_and_followed_through_a_rename(sqlite_project, store):
    project, owned = sqlite_project, model(f"EncryptedString({PERSON}), BlindIndex()")
    migrate(project, owned, store)
    project.insert(ROWS)
    project.declare(owned.replace("'person_id', Integer", "'person_id', String(9)"))
    with pytest.raises(CommandError, match="Change owner="):
        project.autogenerate()
    project.write_revision("op.alter_column('patient', 'person_id', new_column_name='who')")
    project.upgrade()
    project.declare(owned.replace("person_id", "who"))
    project.assert_settled()
    configure(RING, owners=store)
    assert values(project) == without()


def test_a_copy_is_made_and_its_source_dropped(sqlite_project, store):
    project = sqlite_project
    migrate(project, model(f"EncryptedString({PERSON}), BlindIndex()", "Column('a', Text)"), store)
    project.insert([row | {"ssn": None, "a": row["ssn"]} for row in ROWS])
    store.erase("person", 1)
    call = "searchcrypt.{}('patient', source='a', target='ssn')"
    project.write_revision(call.format("copy_column"))
    project.upgrade()
    assert values(project) == without(1)
    project.write_revision(call.format("drop_plaintext"))
    with pytest.raises(CommandError, match=r"erased; .* accept_changes=True"):
        project.upgrade()
    project.edit_script("target='ssn'", "target='ssn', accept_changes=True")
    project.upgrade()
    assert "a" not in project.columns()


def ring_of(org):
    assert type(org) is UUID
    return Keyring({1: sha256(org.bytes).digest()})


class TestTenants:
    ORGS = (UUID(int=1), UUID(int=2**127))
    OWNER = "owner=('org', 'org')"

    @pytest.fixture(autouse=True)
    def _asked(self):
        self.asked = []

    def rings(self, kind, ids):
        self.asked.append(ids)
        return {org: ring_of(org) for org in ids}

    def model(self, owner="", index="BlindIndex(bits=256)"):
        ssn = f"Column('ssn', EncryptedString({owner}), {index})"
        return table("Column('org', Uuid)", ssn, "UniqueConstraint('org', 'ssn', name='one')")

    def fill(self, project, source):
        migrate(project, source, self.rings)
        for n in range(20):
            with tenant(ring_of(self.ORGS[n % 2])):
                project.insert({"id": n + 1, "org": self.ORGS[n % 2], "ssn": str(n)})

    def test_their_rows_gain_and_lose_an_owner_with_no_rewrite(self, project):
        self.fill(project, self.model())
        before = raw(project)
        migrate(project, self.model(self.OWNER), self.rings)
        assert raw(project) == before and len(self.asked) < 10
        assert values(project) == list(map(str, range(20)))
        with pytest.raises(CommandError, match="keep_rings=True"):
            project.downgrade()
        head, _, tail = project.script.read_text().rpartition("existing=")
        project.script.write_text(f"{head}keep_rings=True, existing={tail}")
        project.downgrade()
        patient = project.declare(self.model()).patient
        assert raw(project) == before
        with tenant(ring_of(self.ORGS[1])):
            assert project.execute(select(patient.c.id).where(patient.c.ssn == "3")) == [(4,)]

    def test_shared_terms_and_rows_under_the_process_ring_are_rewritten(self, project):
        shared = "BlindIndex(bits=256, shared='ssn')"
        self.fill(project, self.model(index=shared))
        project.insert({"id": 21, "org": self.ORGS[0], "ssn": "20"})
        migrate(project, self.model(self.OWNER, shared), self.rings)
        assert values(project) == list(map(str, range(21)))
