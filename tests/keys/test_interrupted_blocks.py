"""A `tenant` block with a `yield` in it never leaves its ring to other work."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context

import pytest
from fastapi import Depends, FastAPI
from fastapi.responses import StreamingResponse
from fastapi.testclient import TestClient

from sqla_searchcrypt import Keyring, KeyUnavailable, tenant
from sqla_searchcrypt.keys import active_keyring, current_tenant, derived
from tests.support.rings import KEY_2, RING

ONE, OTHER = Keyring({7: KEY_2}), Keyring({8: KEY_2})


def suspended_in(ring):
    with tenant(ring):
        yield


def primary():
    return derived("primary", lambda ring: ring.primary)


def test_a_synchronous_dependency_is_told_to_be_asynchronous():
    def synchronous():
        yield from suspended_in(ONE)

    async def asynchronous():
        with tenant(OTHER):
            yield

    app = FastAPI()
    app.get("/sync", dependencies=[Depends(synchronous)])(primary)
    app.get("/async", dependencies=[Depends(asynchronous)])(primary)
    app.get("/none")(primary)
    with TestClient(app) as client:
        for _ in range(3):
            with pytest.raises(KeyUnavailable, match="`async def`"):
                client.get("/sync")
            assert client.get("/none").json() == RING.primary
            assert client.get("/async").json() == OTHER.primary


def directly():
    with tenant(ONE):
        yield


def through_a_context_manager():
    with contextmanager(directly)():
        yield


@pytest.mark.parametrize("generator", [directly, through_a_context_manager])
def test_nothing_runs_on_the_keys_of_the_process_instead(generator):
    app, used = FastAPI(), []

    def chunks():
        with tenant(ONE):
            for _ in range(2):
                used.append(primary())
                yield "chunk"

    app.get("/", dependencies=[Depends(generator)])(lambda: used.append(primary()))
    app.get("/stream")(lambda: StreamingResponse(chunks()))
    for path in ("/", "/stream"):
        with pytest.raises(KeyUnavailable, match="`async def`"):
            TestClient(app).get(path)
    assert used == []


def test_a_synchronous_dependency_may_end_its_block_before_it_yields():
    def dependency():
        with contextmanager(directly)():
            outer = primary()
        with tenant(OTHER):
            found = [outer, primary()]
        yield found

    app, found = FastAPI(), Depends(dependency)
    app.get("/")(lambda found=found: found)
    assert TestClient(app).get("/").json() == [ONE.primary, OTHER.primary]


def test_a_thread_in_which_a_block_only_began_loses_its_keys():
    block = contextmanager(suspended_in)(ONE)
    with ThreadPoolExecutor(1) as worker:
        worker.submit(block.__enter__).result()
        assert worker.submit(primary).result() == ONE.primary
        with pytest.raises(KeyUnavailable, match="another thread") as caught:
            block.__exit__(None, None, None)
        assert caught.value.__context__ is None
        for use in (primary, active_keyring):
            with pytest.raises(KeyUnavailable, match="withdrawn"):
                worker.submit(use).result()
    assert active_keyring() == RING


def test_blocks_that_end_out_of_order_leave_no_ring_behind():
    def interleave():
        first, second = suspended_in(ONE), suspended_in(OTHER)
        next(first), next(second)
        with pytest.raises(KeyUnavailable, match="before a block inside it"):
            next(first, None)
        with pytest.raises(KeyUnavailable, match="withdrawn"):
            primary()
        next(second, None)
        return current_tenant(), active_keyring()

    assert copy_context().run(interleave) == (None, RING)
