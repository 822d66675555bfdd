"""Which key ring is in use: the tenant's, or else the configured one."""

import os
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, Token
from typing import Any, NoReturn, TypeVar

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys.cache import DerivedCache, Entries
from sqla_searchcrypt.keys.keyring import Keyring
from sqla_searchcrypt.keys.once import Once
from sqla_searchcrypt.keys.owners import FunctionOwners, Owners, OwnersFunction
from sqla_searchcrypt.keys.parsing import HOW_TO_MAKE_A_KEY
from sqla_searchcrypt.keys.providers import EnvironmentProvider, KeyProvider, LoadedOnce, load
from sqla_searchcrypt.keys.worker_generators import yields_to_worker

T = TypeVar("T")


class _Scope:
    """One ring for good, with a shortcut to its cached entries that spares hashing the ring."""

    __slots__ = ("entries", "keyring")

    def __init__(self, keyring: KeyProvider) -> None:
        self.keyring = keyring
        self.entries: Entries = {}


class _TenantScope(_Scope):
    """The ring of one `tenant` block, and the block around it."""

    __slots__ = ("ended_early", "outer", "ring")

    def __init__(self, ring: Keyring, outer: "_TenantScope | None") -> None:
        super().__init__(lambda: ring)
        self.ring = ring
        self.outer = outer
        self.ended_early = False

    def revoke(self) -> None:
        """Takes the keys from every context that still has this scope."""
        self.keyring = _refuse_interrupted_block
        self.entries = {}


_cache = DerivedCache()
_provider = LoadedOnce(EnvironmentProvider())
_configured = _Scope(_provider)
_owners: Owners | None = None
_tenant_scope: ContextVar[_TenantScope | None] = ContextVar("searchcrypt_scope", default=None)
_tenant_keyring: ContextVar[Keyring | None] = ContextVar("searchcrypt_tenant", default=None)

first_tenant = Once()
"""Lets the layers above put off work that only a process with tenants needs."""

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_cache.reset_after_fork)

# The bound method itself, since it is called for each row.
current_tenant: Callable[[], Keyring | None] = _tenant_keyring.get
"""The ring of the innermost `tenant` block, or None outside of any."""


def configure(
    keys: Keyring | KeyProvider | None = None,
    *,
    require_tenant: bool = False,
    owners: Owners | OwnersFunction | None = None,
) -> None:
    """Set the keys of this process, replacing the whole configuration.

    A provider is called at first use, and never again once it has succeeded. With None, keys
    come from `SEARCHCRYPT_KEYS`. With `require_tenant`, any use of keys outside a `tenant` block
    raises `KeyUnavailable`. `owners` gives the rings of the rows' owners: it is a `KeyStore`, or a
    function `(kind, ids) -> {id: Keyring}`. For example::

        configure(FileProvider("/run/secrets/keys"), owners=KeyStore(engine))
    """
    global _configured, _owners, _provider
    provider = EnvironmentProvider() if keys is None else _as_provider(keys, "configure")
    if not isinstance(owners, Owners | None):
        if not callable(owners):
            raise KeyUnavailable(
                "owners= takes a KeyStore or a function (kind, ids) -> {id: Keyring}, not"
                f" {type(owners).__name__}."
            )
        owners = FunctionOwners(owners)
    _provider, _owners = LoadedOnce(provider), owners
    _configured = _Scope(_refuse_without_tenant if require_tenant else _provider)
    _cache.clear()


def tenant(keyring: Keyring | KeyProvider) -> AbstractContextManager[Keyring]:
    """Use a tenant's keys in this thread or task until the block ends. Blocks nest.

    A provider is called on entry. Tasks created in the block inherit its keys; a thread does so
    only if it is given the context, as by `asyncio.to_thread`. For example::

        with tenant(clinic_ring), Session(engine) as session:
            patients = session.scalars(select(Patient)).all()
    """
    return _BlockOnly(_using(keyring))


class _BlockOnly(AbstractContextManager[Keyring]):
    """As a decorator, the block would end before a coroutine or a generator had begun."""

    def __init__(self, block: AbstractContextManager[Keyring]) -> None:
        self._block = block

    def __enter__(self) -> Keyring:
        if yields_to_worker(sys._getframe(1)):
            raise KeyUnavailable(
                "This tenant() block yields in a synchronous generator, each step of which runs in"
                " a context of its own, so the code after the `yield` would not have the tenant's"
                " keys. Declare the FastAPI dependency, or the response's generator, with"
                " `async def`."
            )
        return self._block.__enter__()

    def __exit__(self, *error: Any) -> None:
        self._block.__exit__(*error)

    def __call__(self, function: object) -> NoReturn:
        raise KeyUnavailable(
            "tenant() is no decorator. Put `with tenant(keyring):` in the function."
        )


@contextmanager
def _using(keyring: Keyring | KeyProvider) -> Iterator[Keyring]:
    loaded = load(_as_provider(keyring, "tenant"))
    first_tenant.happen()
    scope = _TenantScope(loaded, _tenant_scope.get())
    token = _tenant_scope.set(scope)
    _tenant_keyring.set(loaded)
    try:
        yield loaded
    finally:
        if not _leave(scope, token):
            scope.revoke()
            _refuse_interrupted_block()


def _leave(scope: _TenantScope, token: Token[_TenantScope | None]) -> bool:
    """Ends a block. False if it began in another context, or if a block inside it is still open."""
    innermost = _tenant_scope.get()
    try:
        _tenant_scope.reset(token)
    except ValueError:
        return False
    if innermost is not scope:
        # Either ring would be the wrong one for some of the code that runs next, so none is given.
        scope.ended_early = True
        _tenant_scope.set(innermost)
        while innermost and innermost is not scope:
            innermost.revoke()
            innermost = innermost.outer
        return False
    outer = scope.outer
    while outer and outer.ended_early:
        outer = outer.outer
    _tenant_scope.set(outer)
    _tenant_keyring.set(outer.ring if outer else None)
    return True


def active_keyring() -> Keyring:
    """The tenant's ring, or else the configured one."""
    return (_tenant_scope.get() or _configured).keyring()


def configured_keyring() -> Keyring:
    """Returns the process's own ring, also inside a `tenant` block. It wraps the owners' keys."""
    return _provider()


def configured_owners() -> Owners | None:
    return _owners


def requires_tenant() -> bool:
    return _configured.keyring is _refuse_without_tenant


def derived(owner: Hashable, build: Callable[[Keyring], T]) -> T:
    """`build(active_keyring())`, cached for this owner and every equal ring.

    Threads share the value. It is built again after eviction, `configure` or a fork.
    """
    scope = _tenant_scope.get() or _configured
    value: T
    try:
        value = scope.entries[owner]
    except KeyError:
        pass  # Building here would chain the KeyError to whatever `build` raises.
    else:
        return value
    return _find_or_build(scope, owner, build)


def derived_from(keyring: Keyring, owner: Hashable, build: Callable[[Keyring], T]) -> T:
    """Does what `derived` does, in the same bounded cache, for any ring, such as an owner's."""
    value: T | None = _cache.entries(keyring).get(owner)
    if value is None:
        _cache.add(keyring, owner, value := build(keyring))
    return value


def forget_derived(keyring: Keyring) -> None:
    """Drops what was derived from a ring that is no longer to be held in memory."""
    _cache.discard(keyring)


def _find_or_build(scope: _Scope, owner: Hashable, build: Callable[[Keyring], T]) -> T:
    keyring = scope.keyring()
    scope.entries = entries = _cache.entries(keyring)
    value: T | None = entries.get(owner)
    if value is None:
        value = build(keyring)
        scope.entries = _cache.add(keyring, owner, value)
    return value


def _as_provider(keys: Keyring | KeyProvider, caller: str) -> KeyProvider:
    if isinstance(keys, Keyring):
        return lambda: keys
    if not callable(keys):
        raise KeyUnavailable(
            f"{caller}() takes a Keyring or a key provider, not {type(keys).__name__}. "
            f"Keyring.parse reads keys from text. {HOW_TO_MAKE_A_KEY}"
        )
    return keys


def _refuse_without_tenant() -> Keyring:
    raise KeyUnavailable(
        "No tenant is set, and the configuration requires one. Use `with tenant(keyring):`."
    )


def _refuse_interrupted_block() -> NoReturn:
    raise KeyUnavailable(
        "A tenant() block ended in another thread or context than it began in, or before a block"
        " inside it, so its keys are withdrawn. A `yield` in the block does that. In FastAPI,"
        " declare the dependency with `async def`: a synchronous one runs in a context of its own,"
        " and its tenant never reaches the endpoint. Elsewhere, put `with tenant(keyring):` around"
        " the code that uses the keys."
    )
