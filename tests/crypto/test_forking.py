"""A child works, and exits in the ordinary way, whatever another thread was loading at the fork."""

import os

import pytest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

PRELUDE = """
import os, signal, sys, threading, time
import sqlalchemy as sa
import sqla_searchcrypt as sc
from sqla_searchcrypt.crypto import blind_terms, forking, id_codec, range_terms

ring, parent, reached = sc.Keyring({1: bytes(range(32))}), os.getpid(), threading.Event()

def pause():
    if os.getpid() == parent and not reached.is_set():
        reached.set()
        time.sleep(0.3)

def pause_in_import_of(module):
    def hook(event, arguments):
        if event == "exec" and getattr(arguments[0], "co_filename", "").endswith(module):
            pause()
    sys.addaudithook(hook)

def fork_during(work, in_child=None):
    threading.Thread(target=work, daemon=True).start()
    assert reached.wait(60)
    if os.fork() == 0:
        signal.alarm(60)
        (in_child or work)()
        sys.exit()
    assert os.wait()[1] == 0
"""
LOADS = {
    "the range kernel": """
pause_in_import_of("range_kernel.py")
def work():
    sc.warm_up()
    assert range_terms.kernel_loaded()
""",
    "NumPy": """
pause_in_import_of("id_batches.py")
work = lambda: id_codec.IdCodec.for_column(bytes(32), "t", "id").encode_many([1])
""",
    "Argon2": """
pause_in_import_of("low_level.py")
work = lambda: blind_terms._argon2id(bytes(16), 16, None)
""",
    "the compiler's hooks": """
pause_in_import_of("guard.py")
work = lambda: sa.Table("t", sa.MetaData(), sa.Column("a", sc.EncryptedString()))
""",
    "check_database": """
pause_in_import_of("checking.py")
work = lambda: sc.check_database
""",
    "the first tenant": """
sc.keys.first_tenant.then(pause)
def work():
    with sc.tenant(ring):
        pass
""",
    "a cached property": """
from functools import cached_property
class Planned:
    plan = cached_property(lambda self: pause())
range_terms.Planned = Planned
work = lambda: Planned().plan
""",
}


@pytest.mark.parametrize("load", LOADS)
def test_a_child_can_do_what_another_thread_was_doing(load, run_python):
    environment = os.environ | {"SEARCHCRYPT_NO_KERNEL": "0"}
    logged = run_python(PRELUDE + LOADS[load] + "fork_during(work)", env=environment)
    assert "Exception" not in logged and "slow" not in logged


def test_a_child_exits_though_the_compiler_never_let_go_of_its_locks(run_python):
    script = """
from llvmlite.binding import ffi, get_process_triple
from numba.core.compiler_lock import global_compiler_lock

def stall():
    with global_compiler_lock, ffi.lib._lock:
        reached.set()
        os.read(reading, 1)

def in_child():
    sc.warm_up()
    with global_compiler_lock:
        get_process_triple()

reading, writing = os.pipe()
range_terms._import_checked_kernel, forking._LONGEST_WAIT = stall, 0.1
try:
    fork_during(range_terms.warm_up, in_child)
finally:
    os.write(writing, b"x")
"""
    environment = os.environ | {"SEARCHCRYPT_NO_KERNEL": "0"}
    assert "forked during warm_up" in run_python(PRELUDE + script, env=environment)
