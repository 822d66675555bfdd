"""External ids under the default scheme, singly and in a batch."""

import secrets
import uuid
from itertools import repeat, starmap

import numpy as np
import python_uuidv47
from numba import njit
from sqids import Sqids

from benchmarks.results import Result, at_most
from benchmarks.timing import each, medians, seconds
from sqla_searchcrypt import IdCodec
from sqla_searchcrypt.crypto.id_codec import new_uuid7

CLOCK_STEPS = 10_000_000


@njit
def _two_cycles_a_step(steps, addend, mask):
    # Each operation waits for the last. The rate that a system reports leaves out the boost.
    value = 0
    for _ in range(steps):
        value = (value + addend) ^ mask
    return value


def ids(sizes):
    codec = IdCodec.for_column(secrets.token_bytes(32), "person", "id")
    batch = np.arange(1, sizes.rows + 1)
    numbers = batch[: sizes.rows // 20].tolist()
    externals = [codec.encode(number) for number in numbers]
    assert [bytes(row) for row in codec.encode_many(numbers)] == [e.bytes for e in externals]
    python_uuidv47.set_keys(secrets.randbits(64), secrets.randbits(64))

    count = len(numbers)
    times = medians(
        {
            "encode": each(codec.encode, numbers),
            "decode": each(codec.decode, externals),
            "uuid4": lambda: seconds(list, starmap(uuid.uuid4, repeat((), count))) / count,
            "sqids": each(Sqids().encode, [[number] for number in numbers]),
            "uuidv47": each(python_uuidv47.encode, [str(new_uuid7()) for _ in numbers]),
            "batch": lambda: seconds(codec.encode_many, batch) / len(batch),
            "cycle": lambda: (
                seconds(_two_cycles_a_step, CLOCK_STEPS, 12345, 6789) / CLOCK_STEPS / 2
            ),
        },
        sizes.short_rounds // 2,
    )
    job, ours = "Encode one external id", times["encode"]
    yield Result(job, ours, "`uuid.uuid4()`", times["uuid4"], at_most(1.5))
    yield Result(job, ours, "`sqids`, which does not encrypt", times["sqids"])
    yield Result(job, ours, "`python-uuidv47`, in C, text to text", times["uuidv47"])
    yield Result("Decode and verify one external id", times["decode"])
    job = f"An external id in a batch, at {1e-9 / times['cycle']:.1f} GHz"
    yield Result(job, times["batch"] / times["cycle"], "its budget", 100, at_most(1), "cycles")
