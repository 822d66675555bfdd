"""Compiles the kernels once in a process, and only when it has enough work for them."""

from __future__ import annotations

import logging
import os
import platform
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Generic, TypeVar

from sqla_searchcrypt.crypto import forking
from sqla_searchcrypt.crypto.kernels import switched_off

if TYPE_CHECKING:
    from sqla_searchcrypt.crypto.kernels.decryption import DecryptionKernel

CELLS_BEFORE_LOADING = 10_000
"""A process that reads fewer is spared the compiler's time and memory."""

K = TypeVar("K")

_log = logging.getLogger(__name__)


class Loader(Generic[K]):
    """Tries once in each process to load a kernel. Reading `kernel` takes no lock."""

    def __init__(self, work: str, compile_kernel: Callable[[], K | None]) -> None:
        self.kernel: K | None = None
        self._work = work
        self._compile = compile_kernel
        self._tried = False
        self._lock = threading.RLock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._after_fork)

    def load(self) -> None:
        with forking.delaying_forks(), self._lock:
            if self._tried:
                return
            self._tried = True
            try:
                self.kernel = None if switched_off() else self._compile()
            except Exception as error:
                # The libraries give the same bytes, so no statement need fail over this.
                _log.warning("%s will be slow, as their kernel did not load: %r", self._work, error)

    def _after_fork(self) -> None:
        if forking.interrupted and self.kernel is None:
            # The compiler may be half imported, or halfway through its work.
            self._lock, self._tried = threading.RLock(), True
            _log.warning("%s will be slow, as the process forked during warm_up()", self._work)


class BackgroundLoader(Loader["DecryptionKernel"]):
    """Compiles the decryption kernel in a thread, once the process has read enough."""

    _cells = 0
    _thread: threading.Thread | None = None

    def count(self, cells: int) -> None:
        """Notes cells that the kernel could have read. This never waits for it."""
        self._cells += cells
        if self._cells >= CELLS_BEFORE_LOADING and not self._thread and not self._tried:
            # No daemon: a process that exits under a running LLVM can crash.
            self._thread = threading.Thread(target=self.load, name="searchcrypt", daemon=False)
            with suppress(RuntimeError):  # Threads are forbidden, or the process is ending.
                self._thread.start()

    def _after_fork(self) -> None:
        super()._after_fork()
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


loader = BackgroundLoader("reads", lambda: _compile_and_check())
