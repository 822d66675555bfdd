"""Keeps fork() out of the work that a child could neither finish nor do again.

A child has only the thread that forked. The locks of every other thread stay held there for good,
among them Python's lock on each module that is being imported, and those of Numba and LLVM.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from operator import attrgetter

# In seconds. The work may itself be waiting for the thread that forks, so the wait has to end.
_LONGEST_WAIT = 60
# A child takes these as it exits, to free what the compiler had made.
_COMPILER_LOCKS = {
    "llvmlite.binding.ffi": "lib._lock._lock",
    "numba.core.compiler_lock": "global_compiler_lock._lock",
}

interrupted = False
"""Whether this process was forked in the middle of such work, as the wait ran out."""

_working_threads: list[int] = []
_changed = threading.Condition()


@contextmanager
def delaying_forks() -> Iterator[None]:
    """Makes another thread's fork() wait for this block. Blocks do not wait for each other.

    It belongs around each import inside a function, and outside each lock that threads share.
    """
    thread = threading.get_ident()
    with _changed:
        _working_threads.append(thread)
    try:
        yield
    finally:
        with _changed:
            _working_threads.remove(thread)
            _changed.notify_all()


def _others_are_done() -> bool:
    return set(_working_threads) <= {threading.get_ident()}


def _before_fork() -> None:
    _changed.acquire()
    _changed.wait_for(_others_are_done, _LONGEST_WAIT)


def _after_fork_in_parent() -> None:
    _changed.release()


def _after_fork_in_child() -> None:
    global _changed, interrupted
    _changed = threading.Condition()
    if not _others_are_done():
        interrupted = True
        _working_threads[:] = [t for t in _working_threads if t == threading.get_ident()]
        for module, lock in _COMPILER_LOCKS.items():
            with suppress(KeyError, AttributeError):  # The import had not come that far.
                attrgetter(lock)(sys.modules[module])._at_fork_reinit()
    if sys.version_info < (3, 12):
        _unlock_cached_properties()


def _unlock_cached_properties() -> None:
    """Renews the locks of cached properties, which before Python 3.12 all instances share."""
    modules = [m for name, m in sys.modules.items() if m and name.startswith("sqla_searchcrypt.")]
    classes = {v for module in modules for v in vars(module).values() if isinstance(v, type)}
    for member in (member for class_ in classes for member in vars(class_).values()):
        if type(member) is cached_property:
            vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=_after_fork_in_parent,
        after_in_child=_after_fork_in_child,
    )
