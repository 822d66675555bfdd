"""Encrypting an indexed column that is to have only `Scan()`."""

from sqlalchemy import inspect

from tests.support.projects import table


def test_the_b_tree_goes_and_comes_back(project):
    plain = table("Column('city', String(20), index=True)")
    rows = [{"id": 1, "city": "Oslo"}]

    def indexed():
        inspector = inspect(project.engine)
        found = (inspector.get_indexes(name) for name in project.models.metadata.tables)
        return [index["column_names"] for indexes in found for index in indexes]

    project.migrate_to(plain)
    project.insert(rows)
    defaults = "set_defaults(metadata, scan=Scan(), coerce=True)\n"
    project.migrate_to(defaults + table("Column('city', EncryptedString(20), index=True)"))
    assert (project.rows(), indexed()) == (rows, [])
    project.downgrade()
    project.declare(plain)
    assert (project.rows(), indexed()) == (rows, [["city"]])
