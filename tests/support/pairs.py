"""One column in two tables, plain and encrypted, to be given the same statements."""

from itertools import count

from sqlalchemy import Column, Integer, MetaData, Table, insert, select

from sqla_searchcrypt import BlindIndex, Encrypted, RangeIndex, Scan

_numbers = count()


class Pair:
    def __init__(self, engine, type_, *, ranged=False, indexed=True, scanned=False, **options):
        self.engine = engine
        indexes = [BlindIndex(bits=1)] * indexed + [RangeIndex()] * ranged
        indexes = [Scan()] if scanned else indexes
        columns = Column("x", type_), Column("x", Encrypted(type_, **options), *indexes)
        self.plain, self.encrypted = self.tables = [
            Table(f"t{next(_numbers)}", MetaData(), Column("id", Integer, primary_key=True), column)
            for column in columns
        ]
        for table in self.tables:
            table.create(engine)

    def write(self, *values, tables=None):
        with self.engine.begin() as connection:
            for table in tables or self.tables:
                for value in values:
                    connection.execute(insert(table), {"x": value})

    def agreed(self, build):
        """The first column of `build(table)`, which must be the same for both tables."""
        with self.engine.connect() as connection:
            plain, encrypted = (connection.scalars(build(table)).all() for table in self.tables)
        assert encrypted == plain
        assert list(map(type, encrypted)) == list(map(type, plain))
        return encrypted

    def values(self):
        return self.agreed(lambda table: select(table.c.x).order_by(table.c.id))

    def ids(self, condition):
        return self.agreed(lambda t: select(t.c.id).where(condition(t.c.x)).order_by(t.c.id))

    def own(self, build):
        """For what some plain databases cannot do."""
        with self.engine.connect() as connection:
            return connection.scalars(build(self.encrypted)).all()

    def own_ids(self, condition):
        return self.own(lambda t: select(t.c.id).where(condition(t.c.x)).order_by(t.c.id))
