"""The manual's steps from key 1 to a ring without it, rolled out to one instance at a time."""

import sys
import time

from alembic import command
from sqlalchemy import insert, select

from sqla_searchcrypt import Keyring, check_database, configure, tenant
from tests.cli.traffic import Application, let_work
from tests.support import databases
from tests.support.projects import Project
from tests.support.rings import KEY_1, KEY_2, RING

MODELS = """
{setting}
people = Table(
    "people", metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("owner", Integer),
    Column("email", EncryptedString(), BlindIndex(unique=True, transform=transforms.casefold)),
    Column("town", EncryptedString(backend="boring"), BlindIndex(bits=2)),
    Column("income", OPEInteger()),
)
card = Table(
    "card", metadata,
    Column("id", ExternalUUID(), primary_key=True),
    Column("owner", Integer),
    Column("number", EncryptedString(), BlindIndex(bits=256), BlindIndex("short", bits=3)),
    Column("limit", Encrypted(Integer()), RangeIndex(), {later}),
    both := CompoundIndex("number", "limit"),
    UniqueConstraint("owner", "number", name="one_each"),
)
"""


class Instance(Application):
    """Has models and a ring of its own, and keeps resolving the ids that it has published."""

    def __init__(self, engine, owner, models):
        super().__init__(engine, owner, models.people, rows=60)
        self.release, self.published = (models, RING), []

    def step(self):
        time.sleep(0.05)  # leaves the interpreter to the migrations
        models, ring = self.release
        card, n = models.card, len(self.published)
        with tenant(ring):
            self.write(models.people)
            self.read(models.people)
            self.execute(insert(card).values(owner=self.owner, number=f"n{n}", limit=n))
            with self.engine.connect() as connection:
                mine = select(card.c.id).where(card.c.owner == self.owner)
                self.published.append(connection.scalar(mine.where(models.both == (f"n{n}", n))))
                for old in (0, self.random.randrange(n + 1)):
                    by_id = select(card.c.number).where(card.c.id == self.published[old])
                    assert connection.scalar(by_id) == f"n{old}"
            self.find_the_newest_of(self.peer, models)

    def find_the_newest_of(self, peer, models):
        """It may have been written by the release before this one, or the one after."""
        card, n = models.card, len(peer.published) - 1
        theirs = select(card.c.id).where(card.c.owner == peer.owner)
        searches = [
            card.c.number == f"n{n}",
            card.c.number.by("short") == f"n{n}",
            card.c.limit.between(n, n),
            models.both == (f"n{n}", n),
        ]
        with self.engine.connect() as connection:
            for search in searches if n >= 0 else ():
                assert connection.scalars(theirs.where(search)).all() == [peer.published[n]]


def test_from_key_1_to_a_ring_without_it(run, url, tmp_path, monkeypatch, capsys):
    def searchcrypt(*arguments):
        monkeypatch.setitem(sys.modules, "release", project.models)
        address = url.render_as_string(hide_password=False)
        return run(*arguments, "--url", address, "--models", "release:metadata")

    def prepare(setting, ring, later=""):
        project.declare(MODELS.format(setting=setting, later=later))
        configure(ring)

    def migrate():
        project.command(command.revision, autogenerate=True)
        project.upgrade()
        capsys.readouterr()

    def deploy(ring):
        check_database(engine, project.models.metadata)
        for instance in instances:
            instance.release = project.models, ring
            let_work([instance])
            let_work([instance.peer])

    def retire():
        return searchcrypt("retire", 1, "--output", tmp_path / "keys")

    patient = {"connect_args": {"timeout": 60}} if url.drivername == "sqlite" else {}
    with databases.connected(url, **patient) as engine:
        project = Project(tmp_path, engine)
        if patient:
            project.config.set_main_option("sqlalchemy.url", f"{url}?timeout=60")
        prepare("", RING)
        migrate()
        instances = [Instance(engine, owner, project.models) for owner in range(2)]
        instances[0].peer, instances[1].peer = instances[::-1]
        try:
            for instance in instances:
                instance.start()
            let_work(instances)

            ring = Keyring({1: KEY_1, 2: KEY_2}, primary=1)
            prepare("set_index_key(metadata, 1, moving_to=2)", ring)
            migrate()
            deploy(ring)

            ring = Keyring({1: KEY_1, 2: KEY_2})
            prepare("set_index_key(metadata, 2, moving_from=1)", ring)
            migrate()
            deploy(ring)
            assert retire().status == 1
            assert searchcrypt("rotate").status == 0
            assert retire().status == 0

            # The same models do without key 1, so the indexes have moved in two deploys.
            ring = Keyring.parse((tmp_path / "keys").read_bytes())
            assert ring.ids == (2,)
            configure(ring)
            deploy(ring)
            assert searchcrypt("check").status == searchcrypt("key-usage", 1).status == 0

            prepare("set_index_key(metadata, 2)", ring)
            deploy(ring)
            migrate()
            let_work(instances)
        finally:
            for instance in instances:
                instance.stopping = True
            for instance in instances:
                if instance.is_alive():
                    instance.join()
        assert [instance.failure for instance in instances] == [None, None]
        assert not {"email_bidx", "town_bidx", "income_ope"} & project.columns("people")
        stored = {row["id"]: row for row in project.rows(project.models.people)}
        assert stored == {id_: row for i in instances for id_, row in i.twin.items()}

        prepare("set_index_key(metadata, 2)", ring, later="BlindIndex()")
        migrate()
        assert "limit_k2_bidx" in project.columns("card")
        assert searchcrypt("check").status == 0
