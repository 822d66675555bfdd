"""What `audit` says of the lengths of cells."""

import json

from sqlalchemy import Column, Integer, MetaData, Table, insert

from sqla_searchcrypt import Encrypted, EncryptedString, configure

BACKENDS = ("gcm", "boring", "fips", "modern")
NOTES = Table(
    "notes",
    MetaData(),
    Column("id", Integer, primary_key=True),
    *(Column(name, EncryptedString(backend=name)) for name in BACKENDS),
    Column("narrow", EncryptedString(pad=8)),
    Column("wide", EncryptedString(pad=32)),
    Column("number", Encrypted(Integer)),
)


def test_lengths_are_measured_and_a_width_is_advised(run, url, engine):
    NOTES.create(engine)
    texts = (*BACKENDS, "narrow", "wide")
    # Sixteen lengths, of which the longest just fails to fit in 16 bytes with its marker.
    rows = [dict.fromkeys(texts, "x" * n) | {"number": n} for n in range(1, 17)] * 2
    with engine.begin() as connection:
        connection.execute(insert(NOTES), [*rows, dict.fromkeys(rows[0])])
    configure(require_tenant=True)
    command = ("audit", "--url", url.render_as_string(hide_password=False), "--table", "notes")
    models = ("--models", "tests.cli.test_audit_lengths:NOTES")

    def audit(*options):
        entries = json.loads(run(*command, "--json", *options).out)["length"]
        return {entry.pop("index").removeprefix("notes."): entry for entry in entries}

    declared, found = audit(*models), audit()
    assert set(declared) == set(texts) and set(found) == {*texts, "number"}
    for name in BACKENDS:
        assert found[name] == declared[name]
        assert [found[name][key] for key in ("bits", "rows", "lengths", "rarest")] == [4, 32, 16, 2]
        assert "pad=32 would leave 0.00" in found[name]["advice"]
    assert "for 28% more bytes" in found["gcm"]["advice"]  # 107 bytes against a mean of 83.5
    assert declared["narrow"]["lengths"] == 3 and "pad=32 " in declared["narrow"]["advice"]
    assert declared["wide"]["verdict"] == found["number"]["verdict"] == "alike"
    for name in BACKENDS:
        assert "pad=16 " in audit(*models, "--where", "id < 16")[name]["advice"]
    assert audit("--where", "id < 0")["gcm"]["verdict"] == "too few rows"
    lines = [line.split() for line in run(*command).out.splitlines()]
    assert ["notes.gcm", "4", "32", "16", "2", "telling"] in lines


def test_a_table_that_cannot_be_read_is_reported_and_stops_no_other(run, url, engine):
    metadata = MetaData()
    lacking = Table("a", metadata, Column("name", EncryptedString()))
    having = Table("b", metadata, Column("name", EncryptedString()), Column("team", Integer))
    metadata.create_all(engine)
    with engine.begin() as connection:
        connection.execute(insert(lacking), {"name": "Ada"})
        connection.execute(insert(having), [{"name": name, "team": 1} for name in ("Al", "Ada")])
    address = url.render_as_string(hide_password=False)
    entries = json.loads(run("audit", "--url", address, "--json", "--where", "team = 1").out)
    verdicts = {entry["index"]: entry["verdict"] for entry in entries["length"]}
    assert verdicts == {"a.name": "not read", "b.name": "telling"}
