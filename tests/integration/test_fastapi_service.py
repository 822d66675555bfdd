"""examples/clinic, migrated by Alembic and served by uvicorn on loopback."""

import secrets
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from decimal import Decimal
from uuid import UUID, uuid4

import httpx
import pytest
from sqlalchemy import Date, column, insert, table, text

from tests.integration.tools import ROOT, environment, free_port, python, url_text
from tests.support import databases

CLINIC = ROOT / "examples" / "clinic"
ASYNC_DRIVERS = {"sqlite": "sqlite+aiosqlite", "postgresql": "postgresql+asyncpg"}
# Twelve of them on four dates, so that pages end in the middle of a date.
EARLIER_PATIENTS = [
    {
        "email": f"user{n}@example.org",
        "surname": ("Müller", "Okafor", "Tanaka")[n % 3],
        "born": date(1960 + n * 7 % 4 * 10, 5, 17),
    }
    for n in range(12)
]


def alembic(settings, *arguments):
    return python("-m", "alembic", *arguments, cwd=CLINIC, env=settings).stdout


@pytest.fixture(scope="module", params=ASYNC_DRIVERS)
def database(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clinic")
    with databases.scratch(request.param, folder) as url, databases.connected(url) as engine:
        yield engine


@pytest.fixture(scope="module")
def settings(database):
    """The service's environment, once its table has been filled in plaintext and then encrypted."""
    url = database.url.set(drivername=ASYNC_DRIVERS[database.name])
    found = environment(DATABASE_URL=url_text(url), SEARCHCRYPT_KEYS=secrets.token_hex(32))
    alembic(found, "upgrade", "+1")
    plain = table("patient", column("email"), column("surname"), column("born", Date))
    with database.begin() as connection:
        connection.execute(insert(plain), EARLIER_PATIENTS)
    alembic(found, "upgrade", "head")
    return found


@pytest.fixture(scope="module")
def client(settings):
    port = free_port()
    command = [sys.executable, "-m", "uvicorn", "app:app", "--host=127.0.0.1", f"--port={port}"]
    with (
        subprocess.Popen(command, cwd=CLINIC, env=settings) as server,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as client,
    ):
        try:
            wait_until_serving(server, client)
            yield client
        finally:
            server.terminate()


def wait_until_serving(server, client):
    deadline = time.monotonic() + 120
    while server.poll() is None and time.monotonic() < deadline:
        try:
            return client.get("/openapi.json")
        except httpx.ConnectError:
            time.sleep(0.1)
    pytest.fail("the service did not start")


def search(client, **criteria):
    return client.post("/patients/search", json=criteria).raise_for_status().json()


def emails(patients):
    return [patient["email"] for patient in patients]


def by_birth(patients):
    return sorted(patients, key=lambda patient: patient["born"])


def test_the_history_matches_the_model(settings):
    assert "No new upgrade operations" in alembic(settings, "check")


def test_the_table_holds_no_plaintext(database, settings):
    with database.connect() as connection:
        rows = connection.execute(text("SELECT * FROM patient")).all()
    assert len(rows) == len(EARLIER_PATIENTS)
    assert not any(word in repr(rows) for word in ("example.org", "Okafor", "1960-05", "date("))


def test_a_search_ignores_case_and_shows_only_the_declared_fields(client):
    (found,) = search(client, email="USER4@Example.org")["patients"]
    expected = {"email": "user4@example.org", "surname": "Okafor", "born": "1960-05-17"}
    assert found == expected | {"id": found["id"]}
    assert client.get(f"/patients/{found['id']}").json() == found
    assert search(client, email="nobody@example.org") == {"patients": [], "next": None}


def test_pages_of_a_range_hold_each_patient_once_and_in_order(client):
    criteria, seen = {"born_from": "1965-01-01", "born_to": "1990-05-17", "limit": 2}, []
    for _ in range(5):
        page = search(client, **criteria)
        seen += page["patients"]
        criteria["after"] = page["next"]
    assert page["next"] is None
    assert emails(seen) == emails(by_birth(p for p in EARLIER_PATIENTS if p["born"].year > 1965))


def all_pages(client, **criteria):
    page = search(client, **criteria)
    if page["next"] is None:
        return page["patients"]
    return page["patients"] + all_pages(client, **criteria | {"after": page["next"]})


def test_the_search_box_finds_any_part_of_a_surname_or_an_email(client):
    def found(text, **more):
        return set(emails(all_pages(client, text=text, limit=3, **more)))

    assert found("KAF") == set(emails(p for p in EARLIER_PATIENTS if p["surname"] == "Okafor"))
    assert found("üll") == set(emails(p for p in EARLIER_PATIENTS if p["surname"] == "Müller"))
    assert found("USER1") == {f"user{n}@example.org" for n in (1, 10, 11)}
    assert found("user1", surname="tanaka") == {"user11@example.org"}
    assert found("%") == found("user_") == found("\\") == set()


def test_pages_by_name_ignore_case_and_accents_and_may_end_among_namesakes(client):
    more = [
        {"email": f"{n}@example.net", "surname": surname, "born": "2000-01-01"}
        for n, surname in enumerate(["Öztürk", "de Vries", "okafor"])
    ]
    ids = [client.post("/patients", json=new).raise_for_status().json()["id"] for new in more]
    try:
        seen = all_pages(client, sort="surname", limit=3)
        matching = all_pages(client, sort="surname", text=".NET", limit=1)
    finally:
        for id_ in ids:
            client.delete(f"/patients/{id_}")
    names = ["de Vries", "Müller", "Okafor", "okafor", "Öztürk", "Tanaka"]
    expected = sorted(EARLIER_PATIENTS + more, key=lambda patient: names.index(patient["surname"]))
    assert emails(seen) == emails(expected)
    assert [patient["surname"] for patient in matching] == ["de Vries", "okafor", "Öztürk"]


def test_concurrent_searches_each_get_their_own_answer(client):
    surnames = ["Müller", "Okafor", "Tanaka"] * 8
    with ThreadPoolExecutor(8) as pool:
        pages = list(pool.map(lambda surname: search(client, surname=surname.upper()), surnames))
    for surname, page in zip(surnames, pages, strict=True):
        expected = by_birth(p for p in EARLIER_PATIENTS if p["surname"] == surname)
        assert emails(page["patients"]) == emails(expected)


def test_a_forged_id_is_not_found(client):
    issued = UUID(search(client)["patients"][0]["id"])
    for forged in (uuid4(), UUID(int=1), UUID(int=issued.int ^ 1)):
        assert client.get(f"/patients/{forged}").status_code == 404
        assert client.delete(f"/patients/{forged}").status_code == 404
        assert client.post("/patients/search", json={"after": str(forged)}).status_code == 404
    assert client.get("/patients/1").status_code == 422


def test_a_patient_is_created_changed_and_deleted(client):
    new = {"email": "new@example.org", "surname": "Example", "born": "2001-02-03"}
    created = client.post("/patients", json=new).raise_for_status().json()
    route = f"/patients/{created['id']}"
    assert client.post("/patients", json=new | {"email": "NEW@example.org"}).status_code == 409

    changed = client.put(route, json=new | {"surname": "Sample"}).json()
    assert changed == created | {"surname": "Sample"}
    assert search(client, surname="sample")["patients"] == [changed]
    assert search(client, surname="example")["patients"] == []

    assert client.delete(route).status_code == 204
    assert client.get(route).status_code == 404


def test_concurrent_entries_all_reach_the_balance_and_the_report(client):
    (patient,) = search(client, email="user4@example.org")["patients"]

    def enter(amount):
        return client.post(f"/patients/{patient['id']}/balance", json={"amount": amount})

    with ThreadPoolExecutor(4) as pool:
        charges = [answer.json()["balance"] for answer in pool.map(enter, ["10.10"] * 8)]
        payments = [answer.status_code for answer in pool.map(enter, ["-30"] * 4)]
    assert sorted(map(Decimal, charges)) == [Decimal("10.10") * n for n in range(1, 9)]
    assert sorted(payments) == [200, 200, 409, 409]
    assert enter("0.001").status_code == 422
    assert client.get("/report").json() == [
        {"decade": decade, "patients": 3, "owed": "20.80" if decade == 1960 else "0.00"}
        for decade in (1960, 1970, 1980, 1990)
    ]


def test_bad_input_is_refused_and_not_repeated(client):
    body = r'{"email": "private\ud800", "surname": "Example", "born": "private"}'
    answer = client.post("/patients", content=body, headers={"Content-Type": "application/json"})
    assert answer.status_code == 422
    assert "private" not in answer.text


def test_the_service_does_not_start_without_a_key(tmp_path):
    keyless = environment(DATABASE_URL=f"sqlite+aiosqlite:///{tmp_path}/clinic.db")
    serve = ["-m", "uvicorn", "app:app", "--host=127.0.0.1", "--port=0"]
    done = python(*serve, cwd=CLINIC, env=keyless, check=False)
    assert done.returncode != 0
    assert "searchcrypt keygen" in done.stderr
