"""When the range kernel loads, and what happens where it cannot. Each test needs a new process."""

import os
import shutil
from pathlib import Path

import pytest

import sqla_searchcrypt

PRELUDE = """
import os, sys, threading
from sqla_searchcrypt.crypto import range_terms

key, bulk = bytes(32), range(range_terms.BULK_SIZE)
hasher = range_terms.RangeHasher(key, 64)
expected = [range_terms.reference_term(key, 64, value) for value in bulk]
"""
BULK_WRITE = PRELUDE + "assert hasher.terms(bulk) == expected\n"
BULK_WRITE_ON_KERNEL = BULK_WRITE + "assert range_terms.kernel_loaded()"
STALLED_LOAD = (
    PRELUDE
    + """
started = threading.Event()
range_terms._import_checked_kernel = lambda: (started.set(), threading.Event().wait())
threading.Thread(target=range_terms.warm_up, daemon=True).start()
started.wait()
"""
)


def test_small_jobs_import_neither_numba_nor_numpy(run_python):
    script = """
from sqla_searchcrypt.crypto import backends, hierarchy
from sqla_searchcrypt.crypto import id_codec
from sqla_searchcrypt.crypto import blind_terms

id_codec.IdCodec.for_column(key, "t", "id").encode(1)
assert hasher.term(0) == expected[0]
assert hasher.terms(bulk[:-1]) == expected[:-1]
assert hasher.terms(bulk, may_wait=False) == expected
range_terms.RangeHasher(key, 128).terms(bulk)
assert not range_terms.kernel_loaded()
assert not {"numba", "llvmlite", "numpy"} & sys.modules.keys()
"""
    run_python(PRELUDE + script)


def test_a_bulk_write_loads_the_kernel_once_among_threads(run_python):
    script = """
from concurrent.futures import ThreadPoolExecutor

loads, load = [], range_terms._import_checked_kernel
range_terms._import_checked_kernel = lambda: loads.append(1) or load()
with ThreadPoolExecutor(4) as pool:
    assert list(pool.map(hasher.terms, [bulk] * 4)) == [expected] * 4
assert range_terms.kernel_loaded() and loads == [1]
"""
    run_python(PRELUDE + script)


def test_look_ups_do_not_wait_for_another_threads_compilation(run_python):
    script = """
assert hasher.term(0) == expected[0]
assert hasher.terms(bulk, may_wait=False) == expected
"""
    run_python(STALLED_LOAD + script)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_process_forked_during_compilation_does_not_hang(run_python):
    script = """
from sqla_searchcrypt.crypto import forking

forking._LONGEST_WAIT = 0.1
if os.fork() == 0:
    import signal

    signal.alarm(60)
    os._exit(hasher.terms(bulk) != expected)
assert os.wait()[1] == 0
"""
    assert "forked during warm_up" in run_python(STALLED_LOAD + script)


def test_terms_stay_right_where_numba_cannot_be_imported(run_python):
    script = "import sys; sys.modules['numba'] = None" + BULK_WRITE
    assert "range terms will be slow" in run_python(script)


def test_a_kernel_that_gives_other_bytes_is_not_used(run_python):
    script = """
from sqla_searchcrypt.crypto import range_kernel

range_kernel.kernel_terms = lambda key, prefix, bits, values: [bytes(bits + 1)] * len(values)
"""
    assert "disagrees with the reference" in run_python(script + BULK_WRITE)


@pytest.mark.parametrize("obstacle", ["read-only", "cannot be made"])
def test_the_kernel_loads_with_no_cache_folder_to_write_to(obstacle, run_python, tmp_path):
    package = tmp_path / "sqla_searchcrypt"
    source = Path(sqla_searchcrypt.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    cache = package / "crypto" / "__pycache__"
    if obstacle == "read-only":
        cache.mkdir(0o555)
        if os.access(cache, os.W_OK):
            pytest.skip("permissions do not stop this user")
    else:
        cache.touch()
    env = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(cache))
    script = BULK_WRITE_ON_KERNEL + "\nassert range_terms.__file__.startswith(os.getcwd())"
    run_python(script, cwd=tmp_path, env=env)
    assert not list(tmp_path.rglob("*.nbi"))


def test_the_kernel_loads_on_a_baseline_cpu_and_past_a_damaged_cache(run_python, tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CPU_NAME": "generic"}
    run_python(BULK_WRITE_ON_KERNEL, env=env)
    [compiled] = tmp_path.rglob("*.nbc")
    compiled.write_bytes(compiled.read_bytes()[:100])
    run_python(BULK_WRITE_ON_KERNEL, env=env)
