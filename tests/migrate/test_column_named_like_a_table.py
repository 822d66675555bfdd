"""A table's name is no use of a column that has the same name."""

import pytest

from sqla_searchcrypt import SearchCryptError
from sqla_searchcrypt.sql_words import uses, words_of
from tests.support.projects import table

LOG = "INSERT INTO log (id) SELECT max(note.id) FROM note"
MYSQL = [
    f"CREATE TRIGGER counted AFTER INSERT ON note FOR EACH ROW {LOG}",
    "CREATE TRIGGER seen AFTER DELETE ON log FOR EACH ROW UPDATE note SET id = id",
    "CREATE PROCEDURE sweep() DELETE FROM note WHERE id < 0",
]
UNRELATED = {
    "sqlite": [
        f"CREATE TRIGGER counted AFTER INSERT ON note BEGIN {LOG}; END",
        'CREATE TRIGGER own AFTER UPDATE OF id ON "note" BEGIN UPDATE note SET id = id; END',
        "CREATE TRIGGER seen AFTER DELETE ON log BEGIN DELETE FROM note WHERE id < 0; END",
        "CREATE VIRTUAL TABLE words USING fts5(id, content='note')",
    ],
    "postgresql": [f"CREATE FUNCTION counted() RETURNS void LANGUAGE sql AS '{LOG}'"],
    "mariadb": MYSQL,
    "mysql": MYSQL,
}


def models(type_):
    return table(f"Column('note', {type_})", name="note") + table(name="log")


def test_only_what_uses_the_column_is_an_obstacle(project, database_name):
    project.migrate_to(models("Text"))
    project.insert([{"note": "a"}], project.models.note)
    project.compare_only("note")
    project.declare(models("EncryptedString()"))
    for sql in UNRELATED[database_name]:
        project.run_sql(sql)
    project.run_sql("CREATE VIEW ids AS SELECT note.id FROM log l, note")
    project.autogenerate()
    project.run_sql("CREATE VIEW texts AS SELECT note FROM note")
    with pytest.raises(SearchCryptError, match=r"way:\n- note.note: the view texts [^\n]*$"):
        project.upgrade()
    project.run_sql("DROP VIEW texts")
    project.upgrade()
    assert project.rows(project.models.note) == [{"id": 1, "note": "a"}]


@pytest.mark.parametrize(
    "trigger",
    [
        "AFTER UPDATE OF note ON note BEGIN SELECT 1; END",
        "AFTER INSERT ON note WHEN new.note = '' BEGIN SELECT 1; END",
        "AFTER INSERT ON log BEGIN UPDATE note SET note = ''; END",
    ],
)
def test_a_trigger_that_uses_the_column_still_is(sqlite_project, trigger):
    sqlite_project.migrate_to(models("Text"))
    sqlite_project.run_sql(f"CREATE TRIGGER t {trigger}")
    with pytest.raises(SearchCryptError, match="the trigger t"):
        sqlite_project.migrate_to(models("EncryptedString()"))


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT note.note FROM note",
        "SELECT extract(year FROM note) FROM note",
        "SELECT id FROM note WHERE 'a' IS DISTINCT FROM note",
        "SELECT id FROM note ORDER BY id, note",
        "DELETE FROM note RETURNING id, note",
        "INSERT INTO note (id) VALUES (1) ON DUPLICATE KEY UPDATE note = ''",
        "UPDATE log JOIN note ON log.id = note SET id = 1",
    ],
)
def test_a_column_is_told_from_its_table_by_its_place(sql):
    assert uses(words_of(sql, "mysql"), "note", "note")
