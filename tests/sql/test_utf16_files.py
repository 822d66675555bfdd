"""A SQLite file in UTF-16 gives the right answer, or is refused."""

import pytest
from sqlalchemy import Column, Integer, MetaData, Table, create_engine, func, select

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
        refused = [select(func.max(c.name)), select(func.max(c.pay)), select(c.bound)]
        for statement, expected in [
            (select(c.id).where(c.name == "ada"), [1]),
            (select(c.id).order_by(c.name), [1, 0]),
            (select(func.sum(c.pay)), [1]),
        ]:
            if backend == "gcm":
                assert connection.scalars(statement).all() == expected
            else:
                refused.append(statement)
        for statement in refused:
            with pytest.raises(UnsupportedQuery, match=rf"^t\.\w+: .*{encoding}"):
                connection.execute(statement)
    engine.dispose()
