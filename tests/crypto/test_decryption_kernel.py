"""The decryption kernel against the library: the same plaintexts, and the same refusals."""

import ctypes
import mmap
import random
import struct
from array import array

import pytest

from sqla_searchcrypt import DecryptionError, Keyring, configure
from sqla_searchcrypt.crypto.backends.gcm import GcmCipher
from sqla_searchcrypt.crypto.kernels import aes_gcm, emitter, switched_off
from sqla_searchcrypt.crypto.kernels.loading import loader
from sqla_searchcrypt.errors import WrongKey
from sqla_searchcrypt.fields.codecs.integers import BooleanCodec, IntegerCodec
from sqla_searchcrypt.fields.codecs.strings import BytesCodec, TextCodec
from sqla_searchcrypt.fields.field import Field

pytestmark = pytest.mark.skipif(
    switched_off() or not emitter.cpu_has(*aes_gcm.CPU_FEATURES), reason="no kernel here"
)

KEYS = {key_id: random.Random(key_id).randbytes(32) for key_id in (0, 1, 256, 0xFFFF)}
WRITERS = [GcmCipher(KEYS, primary) for primary in KEYS]
CIPHER = WRITERS[0]


@pytest.fixture(autouse=True, scope="module")
def _kernel():
    loader.load()
    assert loader.kernel


@pytest.fixture
def rng():
    return random.Random(14)


def seal(rng, plaintext, aad=b""):
    return rng.choice(WRITERS)._seal(rng.randbytes(24), plaintext, aad)


def test_every_length_of_value_and_of_associated_data(rng):
    for aad_size in range(50):
        plaintexts = [rng.randbytes(size) for size in range(130)]
        rng.shuffle(plaintexts)
        aads = [rng.randbytes(rng.choice([aad_size, 0, 13])) for _ in plaintexts]
        cells = [seal(rng, *pair) for pair in zip(plaintexts, aads, strict=True)]
        assert CIPHER.open_batch(cells, aads).split() == plaintexts


def test_every_size_of_batch_and_type_of_buffer(rng):
    for count in range(1, 70):
        plaintexts = [rng.randbytes(rng.randrange(40)) for _ in range(count)]
        cells = [rng.choice([bytes, bytearray, memoryview])(seal(rng, p)) for p in plaintexts]
        assert CIPHER.open_batch(cells).split() == plaintexts


def test_a_long_value_among_short_ones(rng):
    plaintexts = [b""] * 999 + [rng.randbytes(2**20 + 17)]  # Its counter carries into byte 13.
    assert CIPHER.open_batch([seal(rng, p) for p in plaintexts]).split() == plaintexts


def flips(data):
    for bit in range(8 * len(data)):
        yield (int.from_bytes(data) ^ 1 << bit).to_bytes(len(data))


@pytest.mark.parametrize("size", [0, 1, 15, 16, 17, 48])
@pytest.mark.parametrize("aad", [b"", b"thirteen byte", b"the owner of this row is number 7"])
def test_every_changed_bit_and_every_truncation_is_refused(size, aad, rng):
    cell = seal(rng, rng.randbytes(size), aad)
    cuts = [part for n in range(len(cell)) for part in (cell[:n], cell[n + 1 :])]
    forgeries = [(forged, aad) for forged in (*flips(cell), *cuts, cell + b"\0")]
    forgeries += [(cell, other) for other in (*flips(aad), aad + b"\0", aad[:-1] or b"x")]
    assert CIPHER.open_batch([cell] * 18, [aad] * 18)
    for number, forgery in enumerate(forgeries):
        batch = [(cell, aad)] * 18
        batch[number % 18] = forgery
        assert CIPHER.open_batch(*zip(*batch, strict=True)) is None
        with pytest.raises(DecryptionError):
            CIPHER.decrypt(*forgery)


def test_what_is_no_plain_buffer_is_left_to_the_library(rng):
    cell = seal(rng, b"x")
    spaced = memoryview(bytes(byte for byte in cell for _ in range(2)))[::2]
    for odd in (cell.hex(), 7, None, array("B", cell), memoryview(cell).cast("I"), spaced):
        assert CIPHER.open_batch([cell, odd, cell]) is None


def fenced(data):
    """A copy that ends where a page that cannot be touched begins."""
    pages = mmap.mmap(-1, 3 * mmap.PAGESIZE)
    end = ctypes.addressof(ctypes.c_char.from_buffer(pages)) + 2 * mmap.PAGESIZE
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(end), mmap.PAGESIZE, 0) == 0
    copy = (ctypes.c_char * len(data)).from_buffer(pages, 2 * mmap.PAGESIZE - len(data))
    copy.raw = data
    return copy


@pytest.mark.skipif(not hasattr(mmap, "PROT_READ"), reason="needs mprotect")
def test_it_stays_inside_its_buffers_whatever_lengths_it_is_told(rng):
    def run(cell, aad, length, aad_length):
        keys, padded, out = CIPHER._key_table, bytes(3) + aad + bytes(16), fenced(bytes(len(cell)))
        lengths, aad_lengths = struct.pack("q", length), struct.pack("q", aad_length)
        buffers = map(fenced, (keys, cell, lengths, padded, aad_lengths))
        return loader.kernel._function(*buffers, out, len(keys), len(cell), len(padded), 1), out.raw

    for size in range(35):
        plaintext, aad = rng.randbytes(size), rng.randbytes(size)
        cell = seal(rng, plaintext, aad)
        assert run(cell, aad, len(cell), size) == (size + 1, plaintext + bytes(75))
        untouched = (-1, bytes(len(cell)))
        for wrong in (len(cell) - 1, len(cell) + 1, 2**32 + len(cell), 2**63 - 1, -1, -3, -(2**63)):
            assert run(cell, aad, wrong, size) == untouched
            assert run(cell, aad, len(cell), wrong) == untouched
        assert run(cell[:size], aad, size, size)[0] == -1
        # Nothing is written for a cell whose commitment or tag is wrong.
        for place in (30, len(cell) - 1):
            forged = cell[:place] + bytes([cell[place] ^ 1]) + cell[place + 1 :]
            assert run(forged, aad, len(cell), size) == untouched


COLUMNS = [
    (TextCodec(), ["", "a", "Zo\u00eb \U0001f511", "x" * 100]),
    (TextCodec(), ["", "\0", "a\0b"]),
    (IntegerCodec(64), [0, 1, -1, 2**63 - 1, -(2**63)]),
    (BytesCodec(), [b"", b"\0\0", b"\xff"]),
    (BooleanCodec(), [True, False]),
]


@pytest.mark.parametrize(("codec", "samples"), COLUMNS)
@pytest.mark.parametrize("is_bound", [False, True])
def test_columns_with_nulls_under_several_keys(codec, samples, is_bound, rng, monkeypatch):
    field, values, cells = Field("t", "c", codec, "gcm"), [], []
    aads = [rng.randbytes(n % 20 * is_bound) for n in range(2100)]
    for primary in (1, 256, 0xFFFF):
        configure(Keyring({n: KEYS[n] for n in (1, 256, 0xFFFF)}, primary=primary))
        for value in rng.choices([*samples, None], k=700):
            aad = aads[len(cells)]
            cells.append(
                None if value is None else field.cipher().encrypt(codec.encode(value), aad)
            )
            values.append(value)
    aads = aads if is_bound else None
    with monkeypatch.context() as patch:
        patch.setattr(loader, "kernel", None)
        assert field.decrypt_many(cells, aads) == values
    monkeypatch.setattr(GcmCipher, "decrypt", None)
    assert field.decrypt_many(tuple(cells), aads) == values
    assert field.decrypt_many([None] * 5) == [None] * 5


def test_a_batch_fails_as_its_first_bad_cell_does():
    text, number = Field("t", "c", TextCodec(), "gcm"), Field("t", "c", IntegerCodec(64), "gcm")
    encrypt = text.cipher().encrypt
    good = encrypt(b"12345678")
    for field, bad, kind in [
        (text, [good[:-1]], DecryptionError),
        (text, [b"\1\7\7" + good[3:]], WrongKey),
        (text, ["plaintext"], DecryptionError),
        (text, [encrypt(b"\xc3"), encrypt(b"\xab")], DecryptionError),  # Joined, they are UTF-8.
        (number, [encrypt(bytes(7)), encrypt(bytes(9))], DecryptionError),
    ]:
        with pytest.raises(kind) as alone:
            field.decrypt(bad[0])
        with pytest.raises(kind) as together:
            field.decrypt_many([good] * 20 + bad)
        assert str(together.value) == str(alone.value)
        assert not isinstance(together.value.__context__.__context__, UnicodeError)
