"""When the decryption kernel is compiled: in the background, once a process has read enough."""

from __future__ import annotations

import logging
import os
import platform
import sys
import threading
from contextlib import suppress
from typing import TYPE_CHECKING

from sqla_searchcrypt.crypto.kernels import switched_off

if TYPE_CHECKING:
    from sqla_searchcrypt.crypto.kernels.decryption import DecryptionKernel

CELLS_BEFORE_LOADING = 10_000
"""A process that reads fewer is spared the compiler's time and memory."""
_LONGEST_WAIT_TO_FORK = 10  # Seconds.

_log = logging.getLogger(__name__)


class Loader:
    """Tries once in each process to load the kernel. Reading `kernel` takes no lock."""

    def __init__(self) -> None:
        self.kernel: DecryptionKernel | None = None
        self._tried = False
        self._cells = 0
        self._thread: threading.Thread | None = None
        self._lock = threading.RLock()

    def count(self, cells: int) -> None:
        """Note cells that the kernel could have read. This never waits for it."""
        self._cells += cells
        if self._cells >= CELLS_BEFORE_LOADING and not self._thread and not self._tried:
            # No daemon: a process that exits under a running LLVM can crash.
            self._thread = threading.Thread(target=self.load, name="searchcrypt", daemon=False)
            with suppress(RuntimeError):  # Threads are forbidden, or the process is ending.
                self._thread.start()

    def load(self) -> None:
        with self._lock:
            if self._tried:
                return
            self._tried = True
            try:
                self.kernel = None if switched_off() else _compile_and_check()
            except Exception as error:
                _log.warning("reads will be slower, as their kernel did not load: %r", error)

    def before_fork(self) -> None:
        """Let a compilation end, or the child would inherit LLVM's and Python's import locks."""
        self._lock.acquire(timeout=_LONGEST_WAIT_TO_FORK)

    def after_fork_in_parent(self) -> None:
        with suppress(RuntimeError):  # The wait ran out.
            self._lock.release()

    def after_fork_in_child(self) -> None:
        self._lock = threading.RLock()
        self._thread = None


def _compile_and_check() -> DecryptionKernel | None:
    if platform.machine().lower() not in ("x86_64", "amd64") or sys.maxsize < 2**32:
        return None
    from sqla_searchcrypt.crypto.kernels import aes_gcm, decryption, emitter, self_check

    if not emitter.cpu_has(*aes_gcm.CPU_FEATURES):
        return None
    kernel = decryption.DecryptionKernel()
    self_check.check(kernel)
    return kernel


loader = Loader()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=loader.before_fork,
        after_in_parent=loader.after_fork_in_parent,
        after_in_child=loader.after_fork_in_child,
    )
