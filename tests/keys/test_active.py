import asyncio
import os
import signal
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys import (
    Keyring,
    active,
    active_keyring,
    cache,
    configure,
    current_tenant,
    derived,
    tenant,
)


def ring(number):
    return Keyring({1: number.to_bytes(32)})


def number_of(keyring):
    return int.from_bytes(keyring.master(1))


def active_number():
    return derived("owner", number_of)


@pytest.fixture(autouse=True)
def unconfigured_afterwards():
    yield
    configure(None)


def test_unconfigured_keys_come_from_the_environment_at_first_use(monkeypatch):
    monkeypatch.delenv("SEARCHCRYPT_KEYS", raising=False)
    configure(None)
    with pytest.raises(KeyUnavailable, match=r"SEARCHCRYPT_KEYS.*searchcrypt keygen"):
        active_keyring()
    monkeypatch.setenv("SEARCHCRYPT_KEYS", ring(5).master(1).hex())
    assert active_keyring() == ring(5)


def test_a_provider_is_loaded_lazily_and_once_among_threads():
    start = threading.Barrier(8)

    def slow():
        threading.Event().wait(0.05)
        return ring(3)

    def use(_):
        start.wait()
        return active_number()

    provider = Mock(side_effect=slow)
    configure(provider)
    assert provider.call_count == 0
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(use, range(8))) == {3}
    assert provider.call_count == 1


@pytest.mark.parametrize("failure", [ValueError("s3cret"), "s3cret", None])
def test_a_failed_load_is_reported_discreetly_and_tried_again(failure):
    configure(Mock(side_effect=[failure, ring(3)]))
    with pytest.raises(KeyUnavailable, match=type(failure).__name__) as caught:
        active_number()
    assert "s3cret" not in str(caught.value) and caught.value.__context__ is None
    assert active_number() == 3


def test_a_refused_configuration_leaves_the_old_one():
    configure(ring(1))
    with pytest.raises(KeyUnavailable, match="searchcrypt keygen"):
        configure("a passphrase")
    assert active_number() == 1


def test_configure_leaves_nothing_stale_even_from_a_build_in_progress():
    configure(ring(1))

    def build_while_reconfigured(keyring):
        configure(ring(2))
        return number_of(keyring)

    assert derived("owner", build_while_reconfigured) == 1
    assert active_number() == 2


def test_a_tenant_can_be_required():
    configure(ring(1))
    assert active_number() == 1
    configure(ring(1), require_tenant=True)
    with tenant(ring(1)):
        assert active_number() == 1
    for use in (active_keyring, active_number):
        with pytest.raises(KeyUnavailable, match="No tenant"):
            use()
    configure(ring(1))
    assert active_number() == 1


def test_tenants_nest_and_end_on_an_error():
    configure(ring(0))
    with tenant(ring(1)):
        with pytest.raises(ZeroDivisionError), tenant(lambda: ring(2)):
            assert (current_tenant(), active_keyring(), active_number()) == (ring(2), ring(2), 2)
            raise ZeroDivisionError
        assert (current_tenant(), active_number()) == (ring(1), 1)
    assert (current_tenant(), active_number()) == (None, 0)


@pytest.mark.parametrize("keys", [None, "acme", {1: bytes(32)}, lambda: None])
def test_a_tenant_without_a_ring_never_falls_back_to_other_keys(keys):
    configure(ring(0))
    with pytest.raises(KeyUnavailable), tenant(keys):
        pass


def test_each_task_keeps_its_own_tenant():
    async def serve(number):
        with tenant(ring(number)):
            await asyncio.sleep(0)
            return active_number(), await asyncio.to_thread(active_number)

    async def serve_all():
        return await asyncio.gather(*map(serve, range(20)))

    assert asyncio.run(serve_all()) == [(n, n) for n in range(20)]


def test_each_thread_keeps_its_own_tenant_while_entries_are_evicted(monkeypatch):
    monkeypatch.setattr(cache, "MAX_DERIVED", 5)
    together = threading.Barrier(6)

    def serve(number):
        with tenant(ring(number)):
            together.wait()
            return {derived(i % 7, number_of) for i in range(5000)}

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(serve, range(6))) == [{n} for n in range(6)]


def test_equal_rings_share_what_was_derived_for_each_owner():
    configure(ring(0))
    build = Mock(side_effect=lambda keyring: object())
    values = set()
    for _ in range(3):
        with tenant(ring(1)):
            values |= {derived("a", build), derived("a", build), derived("b", build)}
    assert len(values) == build.call_count == 2


def test_a_build_may_derive_and_its_failure_is_not_kept():
    configure(ring(4))
    with pytest.raises(KeyUnavailable, match="Key 9") as caught:
        derived("outer", lambda keyring: keyring.master(9))
    assert caught.value.__context__ is None
    assert derived("outer", lambda keyring: active_number() + 1) == 5


def test_the_cache_is_bounded_over_10_000_tenants_that_all_stay_alive():
    class Derived:
        def __init__(self, keyring):
            self.number = number_of(keyring)
            alive.add(self)

    alive = weakref.WeakSet()
    rings = [ring(number) for number in range(10_000)]
    for number, keyring in [*enumerate(rings), (0, rings[0])]:
        with tenant(keyring):
            assert [derived(owner, Derived).number for owner in "abcdefg"] == [number] * 7
    assert cache.MAX_DERIVED - 7 <= len(alive) <= cache.MAX_DERIVED
    configure(None)
    assert not alive


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_does_not_wait_for_locks_that_its_parent_held():
    parent, loading, finish = os.getpid(), threading.Event(), threading.Event()

    def provider():
        if os.getpid() == parent:
            with active._cache._lock:
                loading.set()
                finish.wait()
        return ring(7)

    configure(provider)
    thread = threading.Thread(target=active_keyring)
    thread.start()
    loading.wait()
    child = os.fork()
    if child == 0:
        status = 1
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(20)
            status = active_number()
        finally:
            os._exit(status)
    finish.set()
    thread.join()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7


def test_a_tenant_is_no_decorator():
    with pytest.raises(KeyUnavailable, match="with tenant"):

        @tenant(Keyring({1: os.urandom(32)}))
        async def would_run_after_the_block():
            pass
