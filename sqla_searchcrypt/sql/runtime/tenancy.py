"""Ties each ORM object to the tenant under which it was made, added or loaded."""

from __future__ import annotations

from functools import partial
from typing import Any
from weakref import WeakSet, ref

from sqlalchemy import event
from sqlalchemy.orm import Mapper, Session

from sqla_searchcrypt.errors import KeyUnavailable
from sqla_searchcrypt.keys import current_tenant, first_tenant
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.types.id_pairs import nonced_ids
from sqla_searchcrypt.sql.types.protected import CiphertextType, IdType

# Mappers with protected columns, or a relationship to some. Of their objects, one with no mark
# belongs to no tenant.
_followed: WeakSet[Mapper[Any]] = WeakSet()


def check_load(state: Any) -> None:
    if state and state.mapper in _followed:
        _check(state, "loading more of")


def _check_flush(mapper: Any, connection: Any, state: Any) -> None:
    _check(state, "flushing")


def _check(state: Any, doing: str) -> None:
    ring = current_tenant()
    if private.mark_of(state) != (ring and ring._fingerprint):
        raise KeyUnavailable(
            f"{state.mapper.local_table.description}: {doing} this {state.class_.__name__} would"
            " use other keys than it was made or loaded with; do it inside the same tenant() block"
        )


def _mark(state: Any, *_: Any) -> None:
    if (ring := current_tenant()) is not None:
        private.set_mark(state, ring._fingerprint)


def _attached(session: Session, state: Any) -> None:
    # A new object that was built outside any block belongs to the tenant that adds it.
    if state.key is None and state.mapper in _followed and private.mark_of(state) is None:
        _mark(state)


def _is_protected(mapper: Mapper[Any]) -> bool:
    columns = (column for table in mapper.tables for column in table.c)
    return any(isinstance(c.type, (CiphertextType, IdType)) or nonced_ids(c) for c in columns)


def _on_constructed(mapper: Mapper[Any], class_: type) -> None:
    if _is_protected(mapper):
        event.listen(mapper, "init", _mark, raw=True)


def _on_configured(mapper: Mapper[Any], class_: type) -> None:
    if _is_protected(mapper):
        # Libraries give up their native upserts for a mapper with flush listeners, so these wait
        # until an object can have a mark.
        first_tenant.then(partial(_check_flushes, ref(mapper)))
        event.listen(mapper, "unpickle", _unpickled, raw=True)
    related = (relationship.mapper for relationship in mapper.relationships)
    if _is_protected(mapper) or any(map(_is_protected, related)):
        _followed.add(mapper)
        # A listener costs each loaded row a tenth of its time, so it waits until it is needed.
        first_tenant.then(partial(_follow_loads, ref(mapper)))


def _check_flushes(reference: ref[Mapper[Any]]) -> None:
    for name in ("before_insert", "before_update", "before_delete"):
        if (mapper := reference()) is not None and not event.contains(mapper, name, _check_flush):
            event.listen(mapper, name, _check_flush, raw=True)


def _unpickled(state: Any, state_dict: Any) -> None:
    if private.mark_of(state) is not None:
        _check_flushes(ref(state.mapper))


def _follow_loads(reference: ref[Mapper[Any]]) -> None:
    if (mapper := reference()) is not None:
        event.listen(mapper, "load", _loaded, raw=True)


def _loaded(state: Any, context: Any) -> None:
    # merge() reports the object that it made as loaded, after giving it the original's mark.
    if private.mark_of(state) is None:
        _mark(state)


def install() -> None:
    event.listen(Mapper, "after_mapper_constructed", _on_constructed)
    event.listen(Mapper, "mapper_configured", _on_configured)
    first_tenant.then(partial(event.listen, Session, "before_attach", _attached, raw=True))
