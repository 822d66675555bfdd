import json
import random

import pytest
from sqlalchemy import Column, Integer, MetaData, Table, insert

from sqla_searchcrypt import (
    BlindIndex,
    EncryptedString,
    Keyring,
    OPEInteger,
    TextIndex,
    configure,
    tenant,
)
from tests.support.rings import KEY_2

ROWS = 1024
SURVEY = Table(
    "survey",
    MetaData(),
    Column("id", Integer, primary_key=True),
    Column("good", EncryptedString(backend="boring"), BlindIndex(bits=7, column="tag")),
    Column("wide", EncryptedString(), BlindIndex(bits=16)),
    Column("narrow", EncryptedString(), BlindIndex(bits=2)),
    Column("pair", EncryptedString(), BlindIndex(bits=7), BlindIndex("more", bits=7)),
    Column("few", EncryptedString(), BlindIndex(bits=16)),
    Column("one", EncryptedString(), BlindIndex(unique=True)),
    Column("age", OPEInteger(8), BlindIndex(bits=2)),
    Column("amount", OPEInteger(column="amount_order")),
)
MODELS = ("--models", "tests.cli.test_audit:SURVEY")
AMOUNTS = random.Random(1).choices(range(-(2**40), 2**40, 7), k=150)


def row(n):
    texts = dict.fromkeys(("good", "wide", "narrow", "pair", "one"), f"secret-{n}")
    amount = AMOUNTS[n % len(AMOUNTS)] if n < 200 else None
    return texts | {"few": str(n % 100), "age": n % 64, "amount": amount}


@pytest.fixture
def audit(run, url, engine):
    SURVEY.create(engine)
    with engine.begin() as connection:
        connection.execute(insert(SURVEY), [row(n) for n in range(ROWS)])
    configure(require_tenant=True)

    def audit(*options):
        ran = run("audit", "--url", url.render_as_string(hide_password=False), *options)
        assert ran.status == 0, ran.err
        if "--json" not in options:
            return ran.out
        report = json.loads(ran.out)
        entries = (entry for kind in ("blind", "range", "text") for entry in report[kind])
        return {entry["index"].removeprefix("survey."): entry for entry in entries}

    return audit


def test_verdicts_and_figures_with_no_key_and_no_model(audit):
    report = audit("--json")
    declared = audit("--json", *MODELS)
    assert "RangeIndex(bucket=8) would hide 3 of those 6 bits, with 8 buckets for 64 values" in (
        declared["age_ope"].pop("advice")
    )
    assert "RangeIndex(bucket=...) would hide 3" in report["age_ope"].pop("advice")
    assert report == declared
    assert {name: entry["verdict"] for name, entry in report.items()} == {
        "tag": "fits",
        "wide_bidx": "too wide",
        "narrow_bidx": "too narrow",
        "pair_bidx": "too wide",
        "pair_more_bidx": "too wide",
        "few_bidx": "repeats",
        "one_bidx": "exact",
        "age_bidx": "undercut",
        "age_ope": "dense",
        "amount_order": "partial",
    }
    assert report["tag"]["coincidences"] == pytest.approx(ROWS / 2**7, rel=0.1)
    assert "bits=9" in report["wide_bidx"]["advice"]
    assert report["age_ope"]["mean_exposed_bits"] == 7  # six that vary, and the sign

    offset = [row(n)["amount"] + 2**63 for n in range(200)]
    exposed = [len({(a ^ b).bit_length() for b in offset if a != b}) for a in offset]
    amount = report["amount_order"]
    at_forks = amount["mean_exposed_bits"] - amount["mean_carry_bits"]
    assert at_forks == pytest.approx(sum(exposed) / 200)
    assert amount["mean_carry_bits"] > 0.5
    assert amount["max_exposed_bits"] >= max(exposed)

    lines = [line.split() for line in audit().splitlines()]
    assert ["survey.age_ope", "8", "1,024", "64", "6", "7", "7", "1", "dense"] in lines


def test_several_tenants_range_terms_are_not_measured_together(audit, engine):
    with tenant(Keyring({1: KEY_2})), engine.begin() as connection:
        connection.execute(insert(SURVEY), [row(n) for n in range(5)])
    assert audit("--json")["amount_order"]["verdict"] == "mixed keys"
    assert audit("--json", "--where", f"id <= {ROWS}")["amount_order"]["verdict"] == "partial"
    assert {e["rows"] for e in audit("--json", "--where", "id < 0").values()} == {0}


LEAKY = Table(
    "leaky",
    MetaData(),
    Column("id", Integer, primary_key=True),
    Column("fine", OPEInteger(16)),
    Column("coarse", OPEInteger(16, bucket=64), BlindIndex(bits=7)),
    Column("town", EncryptedString(), TextIndex(), BlindIndex(bits=7)),
    Column("street", EncryptedString(), TextIndex(column="street_parts")),
    Column("essay", EncryptedString(), TextIndex(bits=8)),
    Column("login", EncryptedString(), BlindIndex(unique=True, shared="email")),
    Column("contact", EncryptedString(), BlindIndex(bits=256, shared="email")),
)


def test_buckets_filters_and_shared_keys(audit, engine):
    LEAKY.create(engine)
    texts = ("town", "street", "essay", "login", "contact")
    rows = [dict.fromkeys(texts, f"secret-{n:04}") | {"fine": n, "coarse": n} for n in range(ROWS)]
    with tenant(Keyring({1: KEY_2})), engine.begin() as connection:
        connection.execute(insert(LEAKY), rows)
    models = ("--models", "tests.cli.test_audit:LEAKY")
    report = {name.removeprefix("leaky."): e for name, e in audit("--json", *models).items()}
    assert {name: entry["verdict"] for name, entry in report.items()} == {
        "fine_ope": "dense",
        "coarse_ope": "coarse",
        "coarse_bidx": "fits",
        "town_text": "revealing",
        "town_bidx": "undercut",
        "street_parts": "revealing",
        "essay_text": "saturated",
        "login_bidx": "shared",
        "contact_bidx": "shared",
    }
    at_forks = [
        report[name]["mean_exposed_bits"] - report[name]["mean_carry_bits"]
        for name in ("fine_ope", "coarse_ope")
    ]
    assert at_forks == [10, 4]
    assert "which of 16 buckets a row is in, with about 64 rows" in report["coarse_ope"]["advice"]
    assert report["login_bidx"]["linked"] == ["leaky.contact_bidx"]
    assert report["town_text"]["mean_trigrams"] == pytest.approx(11, rel=0.15)
    assert "text index" in audit(*models)

    discovered = audit("--json", "--table", "leaky")
    assert all(discovered[f"leaky.{n}"] == report[n] for n in ("town_text", "street_parts"))
