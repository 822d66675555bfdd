"""Expressions and statements that exist only while a statement is compiled or run."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from sqlalchemy import Executable
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.elements import BindParameter, ClauseElement, ColumnElement
from sqlalchemy.sql.visitors import InternalTraversal
from sqlalchemy.types import NULLTYPE, TypeEngine

from sqla_searchcrypt.sql.compat import private

Expression = ColumnElement[Any]


class Fragment(ColumnElement[Any]):
    """SQL from a fixed template, with an expression in each `{}`."""

    inherit_cache = True

    def __init__(
        self, template: str, *parts: ClauseElement, type_: TypeEngine[Any] = NULLTYPE
    ) -> None:
        self.template = template
        self.parts = parts
        self.type = type_
        # True of every predicate made here, and keeps SQLAlchemy from adding "= 1".
        self._is_implicitly_boolean = True

    def self_group(self, against: Any = None) -> Expression:
        return self

    @property
    def _from_objects(self) -> list[Any]:
        return [source for part in self.parts for source in part._from_objects]


@compiles(Fragment)
def _render(fragment: Fragment, compiler: Any, **kw: Any) -> str:
    kw.pop("add_to_result_map", None)
    return fragment.template.format(*(compiler.process(part, **kw) for part in fragment.parts))


class NeedsUtf8(Fragment):
    """An expression that is wrong in a SQLite file whose text is UTF-16."""

    inherit_cache = True

    def __init__(self, inner: Expression) -> None:
        super().__init__("{}", inner, type_=inner.type)


@compiles(NeedsUtf8)
def _render_needs_utf8(element: NeedsUtf8, compiler: Any, **kw: Any) -> str:
    compiler.searchcrypt_needs_utf8 = True
    return _render(element, compiler, **kw)


class Opaque(ColumnElement[Any]):
    """An expression that renders itself in parentheses, and whose parts no visitor sees."""

    inherit_cache = False
    _is_implicitly_boolean = True

    def self_group(self, against: Any = None) -> Expression:
        return self


class Selecting(ColumnElement[Any]):
    """A scalar subquery, and what is wanted of its encrypted output."""

    inherit_cache = True

    def __init__(self, select: ClauseElement, wanted: object) -> None:
        self.select, self.wanted = select, wanted


@compiles(Selecting)
def _render_selecting(element: Selecting, compiler: Any, **kw: Any) -> str:
    kw.pop("asfrom", None)
    return f"({compiler.process(element.select, searchcrypt_wanted=element.wanted, **kw)})"


class Deferred(Opaque):
    """Calls `render` when the compiler comes to it."""

    inherit_cache = True

    def __init__(self, render: Callable[..., str]) -> None:
        self.render = render


@compiles(Deferred)
def _render_deferred(element: Deferred, compiler: Any, **kw: Any) -> str:
    return element.render(**kw)


class Prepared(Executable, ClauseElement):
    """A SELECT that is put together from SQL which a statement's compiler has rendered.

    It therefore means just what the statement means, loader criteria and aliases included, and it
    takes the statement's own parameters.
    """

    _traverse_internals = [("identity", InternalTraversal.dp_plain_obj)]

    def __init__(self, sql: str, binds: Mapping[str, BindParameter[Any]]) -> None:
        self.identity, self.sql = object(), sql
        # Without the values, which belong to whichever execution compiled the statement.
        self.binds = {
            name: private.edited(
                bind, key=name, unique=False, value=None, callable=None, _is_crud=False
            )
            for name, bind in binds.items()
        }


@compiles(Prepared)
def _render_prepared(query: Prepared, compiler: Any, **kw: Any) -> str:
    for bind in query.binds.values():
        compiler.process(bind, skip_bind_expression=True, **kw)
    return query.sql
