import itertools
import os
import random
import signal
import subprocess
import sys

import pytest

from sqla_searchcrypt import Keyring, configure
from tests.cli.clinic import Note, Patient, everything, fill
from tests.support.rings import KEY_1

pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")

# Batches grow, so that each table is written in three.
ROWS = 200
MOMENTS = ("locked", "written", "committing", "committed", "read the next")
POINTS = random.Random(20).sample(list(itertools.product(range(1, 6), MOMENTS)), 20)


def rows_under(key_id, sql):
    """Fails if a row is under two keys."""
    count = 0
    for table in (Patient.__table__, Note.__table__):
        fields = [c.type.searchable.field for c in table.c if hasattr(c.type, "searchable")]
        for row in sql(f"SELECT {', '.join(f.column for f in fields)} FROM {table.name}"):
            (used,) = {f.cipher().key_id(cell) for f, cell in zip(fields, row, strict=True) if cell}
            count += used == key_id
    return count


def test_no_row_is_lost_or_encrypted_twice(clinic, engine, sql):
    fill(engine, ROWS, notes=ROWS)
    expected = everything(engine)
    keys, progress = {1: KEY_1}, set()
    for key_id, (batch, moment) in enumerate(POINTS, start=2):
        # Only the last two keys stay, so a row that one rotation missed is lost to the next.
        keys = {1: KEY_1, key_id - 1: keys[key_id - 1], key_id: bytes([key_id]) * 32}
        ring = ",".join(f"{n}:{key.hex()}" for n, key in keys.items())
        killed = subprocess.run(
            [sys.executable, "-m", "sqla_searchcrypt.cli", "rotate"],
            env=os.environ
            | {
                "SEARCHCRYPT_KEYS": ring,
                "SEARCHCRYPT_MODELS": "tests.cli.doomed:Base",
                "KILL_AT": f"{batch}:{moment}",
            },
            capture_output=True,
        )
        assert killed.returncode == -signal.SIGKILL, killed.stderr

        configure(Keyring(keys))
        progress.add(rows_under(key_id, sql))
        assert everything(engine) == expected
        assert clinic("rotate").status == 0
        assert rows_under(key_id, sql) == 2 * ROWS
        assert everything(engine) == expected
    assert len(progress) > 4 and max(progress) < 2 * ROWS
    assert clinic("check").status == 0
