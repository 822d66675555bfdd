"""A SQLite file in UTF-16 gives the right answer, or is refused."""

from datetime import date

import pytest
from sqlalchemy import (
    Column,
    Date,
    Float,
    Integer,
    MetaData,
    Table,
    create_engine,
    func,
    select,
    union_all,
)

from sqla_searchcrypt import (
    BlindIndex,
    Encrypted,
    EncryptedString,
    RangeIndex,
    Scan,
    UnsupportedQuery,
)


@pytest.mark.parametrize("encoding", ["UTF-16le", "UTF-16be"])
@pytest.mark.parametrize("backend", ["gcm", "boring"])
def test_a_statement_is_right_or_refused(tmp_path, encoding, backend):
    table = Table(
        "t",
        MetaData(),
        Column("id", Integer, primary_key=True),
        Column("name", EncryptedString(backend=backend), BlindIndex(), Scan()),
        Column("pay", Encrypted(Integer, backend=backend), RangeIndex()),
        Column("bound", EncryptedString(bind_to="id")),
    )
    c, engine = table.c, create_engine(f"sqlite:///{tmp_path}/wide.db")
    with engine.begin() as connection:
        connection.exec_driver_sql(f"PRAGMA encoding = '{encoding}'")
        table.create(connection)
        rows = [{"id": n, "name": x, "pay": n, "bound": x} for n, x in enumerate(["bo", "ada"])]
        connection.execute(table.insert(), rows)
        assert connection.scalars(select(c.name).where(c.pay > 0)).all() == ["ada"]
        for statement, expected in [
            (select(c.id).where(c.name == "ada"), [1]),
            (select(c.id).order_by(c.name), [1, 0]),
            (select(func.max(c.name)), ["bo"]),
            (select(func.sum(c.pay)), [1]),
        ]:
            assert connection.scalars(statement).all() == expected
        refused = [select(c.bound)]
        for statement, expected in [
            (union_all(*[select(c.id).where(c.name == "ada")] * 2), [1, 1]),
            (select(func.max(c.pay)), [1]),
            (select(func.min(c.pay)), [0]),
        ]:
            if backend == "gcm":
                assert connection.scalars(statement).all() == expected
            else:
                refused.append(statement)
        for statement in refused:
            with pytest.raises(UnsupportedQuery, match=rf"^t\.\w+: .*{encoding}"):
                connection.execute(statement)
    engine.dispose()


@pytest.mark.parametrize(
    ("plain", "values"), [(Float, [-1.5, 2.0]), (Date, [date(1960, 1, 2), date(2020, 3, 4)])]
)
def test_extremes_of_values_with_a_fixed_size(plain, values):
    table = Table("t", MetaData(), Column("v", Encrypted(plain), RangeIndex()))
    with create_engine("sqlite://").begin() as connection:
        connection.exec_driver_sql("PRAGMA encoding = 'UTF-16le'")
        table.create(connection)
        connection.execute(table.insert(), [{"v": value} for value in values])
        extremes = select(func.min(table.c.v), func.max(table.c.v))
        assert list(connection.execute(extremes).one()) == values
