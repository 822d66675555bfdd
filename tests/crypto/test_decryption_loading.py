"""When the decryption kernel loads, and where it does not. Each test needs a new process."""

import os
import sys

import pytest

from sqla_searchcrypt.crypto.kernels import aes_gcm, emitter, switched_off

pytestmark = pytest.mark.skipif(
    switched_off() or not emitter.cpu_has(*aes_gcm.CPU_FEATURES), reason="no kernel here"
)

PRELUDE = """
import os, signal, sys, threading
from sqla_searchcrypt import Keyring, configure, warm_up
from sqla_searchcrypt.crypto.kernels import loading
from sqla_searchcrypt.crypto.kernels.loading import loader
from sqla_searchcrypt.fields.codecs.strings import TextCodec
from sqla_searchcrypt.fields.field import Field

configure(Keyring({1: bytes(range(32))}))
field, values = Field("t", "c", TextCodec(), "gcm"), list(map(str, range(100)))
cells = field.encrypt_many(values)

def read(count=loading.CELLS_BEFORE_LOADING):
    for _ in range(count // 100):
        assert field.decrypt_many(cells) == values
"""


def test_reading_starts_the_compilation_and_does_not_wait_for_it(run_python):
    script = """
may_compile, compile = threading.Event(), loading._compile_and_check
loading._compile_and_check = lambda: may_compile.wait(60) and compile()
read(100)
assert threading.active_count() == 1
read(), read()
assert loader.kernel is None and "llvmlite" not in sys.modules
may_compile.set()
loader._thread.join()
type(field.cipher()).decrypt = None
read()
assert not {"numba", "numpy"} & sys.modules.keys()
"""
    assert run_python(PRELUDE + script) == ""


def test_a_process_may_end_during_the_compilation(run_python):
    assert run_python(PRELUDE + "read()") == ""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_process_forked_during_the_compilation_gets_the_kernel(run_python):
    script = """
read()
if os.fork() == 0:
    signal.alarm(60)
    read()
    loader.load()
    os._exit(loader.kernel is None)
assert os.wait()[1] == 0
"""
    run_python(PRELUDE + script)


def test_the_switch_leaves_only_the_libraries(run_python):
    script = "warm_up(), read(), read()\nassert not {'llvmlite', 'numba'} & sys.modules.keys()"
    assert run_python(PRELUDE + script, env=os.environ | {"SEARCHCRYPT_NO_KERNEL": "1"}) == ""


@pytest.mark.parametrize(
    ("obstacle", "warning"),
    [
        ("kernels.emitter.binding.get_host_cpu_features = lambda: {'ssse3': True}", ""),
        ("kernels.emitter.binding.create_mcjit_compiler = None", "did not load"),
        ("kernels.aes_gcm._POLYNOMIAL = kernels.aes_gcm.ZERO", "disagrees with the library"),
        ("kernels.open_cells.reduce = lambda combine, parts: parts[0]", "accepts a changed cell"),
    ],
)
def test_the_library_serves_where_the_kernel_cannot(obstacle, warning, run_python):
    script = f"""
import sqla_searchcrypt.crypto.kernels.open_cells
from sqla_searchcrypt.crypto import kernels
{obstacle}
loader.load()
assert loader.kernel is None
read()
"""
    logged = run_python(PRELUDE + script)
    assert warning in logged and bool(logged) == bool(warning)


@pytest.mark.skipif(sys.platform != "linux", reason="needs prctl")
def test_the_libraries_serve_where_executable_memory_is_forbidden(run_python):
    """As under systemd's MemoryDenyWriteExecute."""
    script = """
import ctypes
PR_SET_MDWE = 65
if ctypes.CDLL(None).prctl(PR_SET_MDWE, *map(ctypes.c_ulong, (1, 0, 0, 0))):
    print("unsupported", file=sys.stderr)
    sys.exit()
warm_up()
assert loader.kernel is None
read()
"""
    logged = run_python(PRELUDE + script)
    if "unsupported" in logged:
        pytest.skip("needs Linux 6.3")
    assert "cannot allocate executable memory" in logged
