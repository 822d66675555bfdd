"""What holds for every object with a key in it."""

import copy
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from sqla_searchcrypt.crypto.backends import BACKENDS
from sqla_searchcrypt.crypto.blind_terms import BlindHasher
from sqla_searchcrypt.crypto.id_codec import IdCodec
from sqla_searchcrypt.crypto.range_terms import RangeHasher, warm_up
from sqla_searchcrypt.errors import KeyUnavailable

KEY = b"k" * 32
CIPHERS = [backend({1: KEY}, 1) for backend in BACKENDS.values()]
BLIND = BlindHasher("gcm", KEY, 64, None)
RANGE = RangeHasher(KEY, 64)
CODEC = IdCodec("uuid8", KEY[:16], KEY[:16], KEY[:16])


@pytest.mark.parametrize("holder", [*CIPHERS, BLIND, RANGE, CODEC], ids=repr)
def test_keys_are_neither_shown_nor_pickled(holder):
    assert repr(holder) == str(holder) == f"<{type(holder).__name__}>"
    assert copy.copy(holder) is copy.deepcopy(holder) is holder
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        with pytest.raises(KeyUnavailable):
            pickle.dumps(holder, protocol)


def test_threads_can_share_them():
    def work(seed):
        numbers = range(seed * 500, seed * 500 + 500)
        values = [b"%d" % number * 1000 for number in numbers[:50]]  # Long enough to drop the GIL.
        return (
            [list(map(cipher.decrypt, cipher.encrypt_many(values))) for cipher in CIPHERS],
            BLIND.terms(values),
            RANGE.terms(numbers),
            list(map(CODEC.encode, numbers)),
            CODEC.encode_many(numbers).tobytes(),
        )

    warm_up()
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(work, range(16))) == list(map(work, range(16)))


def test_each_thread_gets_its_own_aes_contexts():
    contexts = []

    def note_contexts():
        contexts.extend(function.__self__ for function in CODEC._keys.per_thread.functions)

    note_contexts()
    thread = threading.Thread(target=note_contexts)
    thread.start()
    thread.join()
    assert len(set(map(id, contexts))) == 8


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_gets_the_same_terms_and_its_own_nonces(run_python):
    run_python(
        """
        import os, pickle, signal
        from sqla_searchcrypt.crypto import backends
        from sqla_searchcrypt.crypto import range_terms
        from sqla_searchcrypt.crypto import id_codec
        from sqla_searchcrypt.crypto import blind_terms

        key = bytes(32)
        ciphers = [backend({1: key}, 1) for backend in backends.BACKENDS.values()]
        slow = blind_terms.BlindHasher("fips", key, 8, blind_terms.Slow())
        ordered = range_terms.RangeHasher(key, 64)
        codec = id_codec.IdCodec.for_column(key, "t", "id")

        def work():
            fixed = slow.terms([b"a", b"b"]), ordered.terms(range(1000)), codec.encode(1)
            fresh = {s for c in ciphers for s in (c.encrypt(b"x"), *c.encrypt_many([b"x"]))}
            return fixed, fresh, range_terms.kernel_loaded()

        work()
        reader, writer = os.pipe()
        if os.fork() == 0:
            signal.alarm(60)
            with open(writer, "wb") as pipe:
                pickle.dump(work(), pipe)
            os._exit(0)
        os.close(writer)
        child, parent = pickle.load(open(reader, "rb")), work()
        assert child[0] == parent[0] and child[1].isdisjoint(parent[1]) and child[2]
        """
    )
