"""Range terms in a batch."""

import random
import secrets

from blake3 import blake3
from pyope.ope import OPE, ValueRange

from benchmarks.results import Result, as_fast
from benchmarks.timing import each, medians, seconds
from sqla_searchcrypt.crypto.range_terms import RangeHasher, kernel_loaded, reference_term, warm_up

BITS = 64
PREFIX = b"clww-ore/ope/v1\0" + bytes(8)
BLOCKS_IN_A_TERM, BLOCK_SIZE = 65, 64
TERMS_IN_BULK = 63  # About 256 KiB, which stays in the CPU's cache.


def plain_loop_term(key, value):
    """A term straight from its definition, with one call to the blake3 package for each bit."""
    unsigned = value + (1 << BITS - 1)
    bits = bytes(unsigned >> shift & 1 for shift in reversed(range(BITS)))
    prf = bytes(blake3(PREFIX + bits[:length], key=key).digest()[15] for length in range(BITS))
    return (int.from_bytes(prf) + 128 * int.from_bytes(bits)).to_bytes(BITS + 1)


def terms(sizes):
    warm_up()
    assert kernel_loaded()
    key, seeded = secrets.token_bytes(32), random.Random(0)
    hasher = RangeHasher(key, BITS)
    # The kernel skips the top bits that values share, so the full range is its worst case.
    values = [seeded.randrange(-(2**63), 2**63) for _ in range(sizes.rows)]
    incomes = [seeded.randrange(1_000_000) for _ in range(sizes.rows)]
    some = values[: sizes.rows // 100]
    assert hasher.terms(some) == [plain_loop_term(key, value) for value in some]
    pyope = OPE(key, ValueRange(0, 2**32 - 1), ValueRange(0, 2**48 - 1))
    bulk = secrets.token_bytes(TERMS_IN_BULK * BLOCKS_IN_A_TERM * BLOCK_SIZE)
    hash_bulk = each(lambda data: blake3(data, key=key).digest(), [bulk] * 50)

    times = medians(
        {
            "kernel": lambda: seconds(hasher.terms, values) / len(values),
            "incomes": lambda: seconds(hasher.terms, incomes) / len(incomes),
            "loop": each(lambda value: plain_loop_term(key, value), some),
            "reference": each(lambda value: reference_term(key, BITS, value), some),
            "pyope": each(pyope.encrypt, [value % 2**32 for value in values[:5]]),
            "bulk": lambda: hash_bulk() / TERMS_IN_BULK,
        },
        sizes.short_rounds // 2,
    )
    job, ours = "A range term in a batch, random 64-bit values", times["kernel"]
    yield Result(job, ours, "a plain loop over `blake3`", times["loop"], as_fast(25))
    yield Result(job, ours, "this package's reference", times["reference"])
    yield Result(job, ours, "`pyope`, on 32-bit values", times["pyope"])
    yield Result(job, ours, f"`blake3` in bulk, {BLOCKS_IN_A_TERM} blocks", times["bulk"])
    yield Result("A range term in a batch, values under a million", times["incomes"])
