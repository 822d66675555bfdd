"""Workers forked from a process that has already used its keys, as gunicorn's and Celery's are."""

import multiprocessing
import os

import pytest
from sqlalchemy import insert, select, text
from sqlalchemy.orm import Session

from sqla_searchcrypt import warm_up
from tests.integration import accounts

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")

Base, Plain, Sealed = accounts.declare(id_scheme="uuid7")
WORKERS, SHARE = 4, 60
ROWS = (WORKERS + 1) * SHARE
GCM_NONCE = slice(3, 27)
UUID7_RANDOM_TAIL = slice(-15, None)


def write_share(engine, share):
    """Every process takes the same steps, so any random state that they share would repeat."""
    rows = [accounts.row(number) for number in range(share * SHARE, (share + 1) * SHARE)]
    with Session(engine) as session:
        for A in (Plain, Sealed):
            session.add(A(**rows[0]))
            session.flush()
            session.execute(insert(A), rows[1:])
        session.commit()
        mine = select(Sealed.number).where(Sealed.email == rows[7]["email"])
        assert session.scalars(mine).all() == [rows[7]["number"]]


def work(engine, share):
    engine.dispose(close=False)
    write_share(engine, share)


def test_workers_write_what_the_plain_twin_has_and_repeat_no_nonce(engine):
    Base.metadata.create_all(engine)
    warm_up()
    write_share(engine, 0)
    fork = multiprocessing.get_context("fork")
    workers = [
        fork.Process(target=work, args=(engine, share), daemon=True) for share in range(1, WORKERS)
    ]
    for worker in workers:
        worker.start()
    write_share(engine, WORKERS)
    for worker in workers:
        worker.join(60)
    assert [worker.exitcode for worker in workers] == [0] * len(workers)

    with Session(engine) as session:
        accounts.assert_same_answers(session, Plain, Sealed)
        stored = session.execute(text("SELECT id, email, city, balance FROM sealed_account")).all()
    nonces = [bytes(cell[GCM_NONCE]) for row in stored for cell in row[1:] if cell is not None]
    assert len(set(nonces)) == len(nonces) > 2 * ROWS
    assert len({str(row.id)[UUID7_RANDOM_TAIL] for row in stored}) == ROWS
