"""Where key rings come from."""

import os
import re
import threading
from pathlib import Path
from typing import Protocol

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys.keyring import Keyring
from sqla_searchcrypt.keys.parsing import HOW_TO_MAKE_A_KEY, MAX_TEXT_BYTES


class KeyProvider(Protocol):
    """Any callable that takes no arguments and returns a `Keyring`.

    It reports a failure by raising `KeyUnavailable`. Of any other exception only the class is
    passed on, since its text may hold a key. For example::

        provider: KeyProvider = lambda: Keyring.parse(read_secret("keys"))
        configure(provider)
    """

    def __call__(self) -> Keyring: ...


class EnvironmentProvider:
    """Keys from an environment variable, in the form that `Keyring.parse` reads.

    For example::

        configure(EnvironmentProvider("CLINIC_KEYS"))
    """

    def __init__(self, variable: str = "SEARCHCRYPT_KEYS") -> None:
        self._variable = variable

    def __call__(self) -> Keyring:
        name = _without_keys(self._variable)
        if self._variable not in os.environ:
            raise KeyUnavailable(
                f"{name} is not set, and there is no default key. Put the key in that variable,"
                f" or call configure(). {HOW_TO_MAKE_A_KEY}"
            )
        return _parse(os.environ[self._variable], origin=name)


class FileProvider:
    """Keys from a UTF-8 or UTF-16 file of at most 64 KiB, in the form of `Keyring.parse`.

    For example::

        configure(FileProvider("/run/secrets/keys"))
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        # Loading is lazy, and a daemon may have changed its directory by then.
        self._path = Path(os.path.expanduser(path)).absolute()

    def __call__(self) -> Keyring:
        name = _without_keys(str(self._path))
        try:
            with self._path.open("rb") as file:
                data = file.read(MAX_TEXT_BYTES + 1)
        except OSError as error:
            cause = error.strerror
        else:
            return _parse(data, origin=name)
        raise KeyUnavailable(
            f"Cannot read the key file {name}: {cause}. Check its path and permissions, or restore"
            " it from a backup."
        )


class LoadedOnce:
    """A provider's first ring, kept for good.

    Threads that wait for a load share its outcome. After a failure, the next caller tries again.
    """

    def __init__(self, provider: KeyProvider) -> None:
        self._provider = provider
        self._keyring: Keyring | None = None
        self._failure: KeyUnavailable | None = None
        self._locks: dict[int, threading.RLock] = {}

    def __call__(self) -> Keyring:
        if self._keyring is None:
            earlier_failure = self._failure
            # A lock per process: one inherited through fork() may be held by a thread that is gone.
            with self._locks.setdefault(os.getpid(), threading.RLock()):
                if self._keyring is None:
                    self._keyring = self._load(earlier_failure)
        return self._keyring

    def _load(self, earlier_failure: KeyUnavailable | None) -> Keyring:
        if self._failure is not earlier_failure:
            raise KeyUnavailable(str(self._failure))
        try:
            return load(self._provider)
        except KeyUnavailable as error:
            # A copy, since the error's traceback holds the provider's variables.
            self._failure = KeyUnavailable(str(error))
            raise


def load(provider: KeyProvider) -> Keyring:
    """Call a provider, letting out only a ring or `KeyUnavailable`."""
    try:
        keyring: object = provider()
    except KeyUnavailable:
        raise
    except Exception as error:
        problem = f"raised {type(error).__name__}. Call it directly to see the details"
    else:
        if isinstance(keyring, Keyring):
            return keyring
        problem = f"returned {type(keyring).__name__}, not a Keyring. Keyring.parse reads text"
    raise KeyUnavailable(f"The key provider {problem}.")


def _parse(text: str | bytes, origin: str) -> Keyring:
    try:
        return Keyring.parse(text)
    except KeyUnavailable as error:
        problem = str(error)
    raise KeyUnavailable(f"{origin}: {problem}")


def _without_keys(name: str) -> str:
    """A key is easily passed where the name of its variable or file belongs."""
    return re.sub(r"[0-9a-fA-F]{32,}", "<hidden>", name)
