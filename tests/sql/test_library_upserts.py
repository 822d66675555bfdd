"""What libraries such as advanced-alchemy rely on when they upsert many objects."""

import pickle
import subprocess
import sys

from sqlalchemy import any_, select

from sqla_searchcrypt import tenant
from tests.support.models import Patient
from tests.support.rings import RING

WITHOUT_TENANTS = """
import pickle, sys
from sqlalchemy import create_engine
from sqlalchemy.orm import Session
from sqla_searchcrypt import KeyUnavailable, configure
from tests.support.models import Base, Patient
from tests.support.rings import RING

configure(RING)
session = Session(create_engine("sqlite://"))
Base.metadata.create_all(session.bind)
session.add(Patient(email="a@x.org"))
session.flush()
events = Patient.__mapper__.dispatch
print(bool(events.before_insert or events.before_update))
session.add(pickle.load(sys.stdin.buffer))
try:
    session.flush()
except KeyUnavailable:
    print("refused")
"""


def test_a_mapper_has_no_flush_listeners_until_a_tenants_object_exists(pytestconfig):
    with tenant(RING):
        pickled = pickle.dumps(Patient(email="b@x.org"))
    command = [sys.executable, "-c", WITHOUT_TENANTS]
    output = subprocess.check_output(command, input=pickled, cwd=pytestconfig.rootpath)
    assert output.split() == [b"False", b"refused"]


def test_equal_to_any_of_a_list_is_in(session):
    session.add_all(Patient(email=f"{n}@x.org", ssn=str(n), income=n) for n in range(3))
    incomes = select(Patient.income).order_by(Patient.income)
    for condition, expected in [
        (any_(["0@x.org", "2@x.org"]) == Patient.email, [0, 2]),
        (any_(["1@x.org"]) == Patient.email, [1]),
        (Patient.ssn == any_(["1", "7"]), [1]),
        (Patient.income == any_([2, None]), [2]),
        (Patient.ssn == any_([]), []),
    ]:
        assert session.scalars(incomes.where(condition)).all() == expected
