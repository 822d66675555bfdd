"""Compiler hooks for bound values, INSERT, UPDATE and DELETE."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy import null, true
from sqlalchemy.exc import CompileError
from sqlalchemy.types import NULLTYPE

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.hooks.base_hooks import Hooks
from sqla_searchcrypt.sql.ir.context import Strategy
from sqla_searchcrypt.sql.ir.operands import comparison_of
from sqla_searchcrypt.sql.ir.scope import Scope, Wanted
from sqla_searchcrypt.sql.rewrite import copying, writes
from sqla_searchcrypt.sql.rewrite.locked_reads import Read
from sqla_searchcrypt.sql.rewrite.outputs import ReadType
from sqla_searchcrypt.sql.runtime.plan import Plan
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.protected import CiphertextType, IdType
from sqla_searchcrypt.sql.types.storage import written_type


class WriteHooks(Hooks):
    column_keys: Any
    _expected_cells: frozenset[str] = frozenset()
    _read: Read | None = None
    """Set in the compiler of the SELECT that comes before a write."""
    searchcrypt_sent: list[Any]

    def visit_bindparam(self, bind: Any, **kw: Any) -> Any:
        if isinstance(bind.type, writes.PlaintextType):
            bind = self._as_cell(bind, bind.type.name, kw)
        elif isinstance(bind.type, CiphertextType) and not self._is_bare_expression:
            # Right only if SQLAlchemy made it, for a column that the plan encrypts.
            if not (bind._is_crud and bind.key in self._expected_cells):
                if (test := comparison_of(self._ctx, bind)) is not None:
                    return self.process(self._ctx.condition(test), **kw)
                raise refusals.Unclaimed(bind.type.searchable.field.label)
            bind = self._as_cell(bind, bind.key, kw)
        elif isinstance(bind.type, IdType):
            self._ctx.is_protected = True
        else:
            self._ctx.plain_binds.append(bind)
        return super().visit_bindparam(bind, **kw)

    def _as_cell(self, bind: Any, name: str, kw: dict[str, Any]) -> Any:
        """The bind, under the name by which the plan replaces its plaintext with a ciphertext."""
        if kw.get("literal_binds") or kw.get("literal_execute"):
            raise refusals.operation(
                bind.type.searchable.field.label, "a write with literal_binds", "execute it"
            )
        cell = private.edited(bind, type=written_type(bind.type.is_text), literal_execute=False)
        self.bind_names[cell] = name
        return cell

    def visit_insert(self, insert: Any, **kw: Any) -> Any:
        return self._visit(super().visit_insert, insert, "default", kw)

    def visit_update(self, update: Any, **kw: Any) -> Any:
        return self._visit(super().visit_update, update, "onupdate", kw)

    def visit_delete(self, delete: Any, **kw: Any) -> Any:
        return self._visit(super().visit_delete, delete, None, kw)

    def _visit(self, render: Callable[..., str], write: Any, default: str | None, kw: Any) -> Any:
        ctx, scope = self._ctx, Scope(write, Wanted.CIPHERTEXT if self.stack else Wanted.RESULT)
        ctx.plan.is_write, scope.admits_monotone = True, write.is_insert
        ctx.mark_volatile()
        write = private.without_sibling_defaults(write)
        with self._inside(scope):
            assigns = default is not None and writes.concerns(ctx, write)
            if assigns or ctx.strategy:
                ctx.is_protected, ctx.literal_binds = True, bool(kw.get("literal_binds"))
                state = write._compile_state_factory(write, self, **kw)
                read = Read(ctx, state.statement) if self._may_read_first(state) else None
                if default and (assigns or read):
                    self._rewrite_assignments(state, default, read)
                if ctx.strategy and not write.is_insert:
                    self._rewrite_where(state, read)
                elif read and read.has_values:
                    self._plan_read(read, self._compile_read(read))
                write = private.edited(write, _compile_state_factory=lambda *_, **__: state)
            text = render(write, **kw)
        self._refuse_reserved_names()
        return self._completed(text)

    def _may_read_first(self, state: Any) -> bool:
        """Returns whether a write is the whole statement, and can be a write by key."""
        ctx, whole = self._ctx, private.resolved(vars(self).get("statement"))
        is_whole = not self.stack and getattr(whole, "is_dml", False) and not ctx.literal_binds
        is_tried = ctx.strategy <= Strategy.EVERYTHING
        return is_whole and is_tried and Read.can_serve(state)

    def _rewrite_where(self, state: Any, read: Read | None) -> None:
        query: Any = read and self._compile_read(read)
        plan = query and query.searchcrypt_plan
        if not (read and (read.has_values or (plan and plan.evaluates))):
            state.statement = state.statement.where(true())  # The guard needs a WHERE to stand in.
            return
        state.statement = private.edited(state.statement, _where_criteria=tuple(read.by_key()))
        self._plan_read(read, query)

    def _plan_read(self, read: Read, query: Any) -> None:
        ctx, plan = self._ctx, query.searchcrypt_plan
        ctx.plan.locked_read = read.planned(query)
        ctx.plan.secrets |= plan.secrets if plan else {}
        ctx.plain_binds += query.searchcrypt_sent

    def _compile_read(self, read: Read) -> Any:
        """Compiles a write's read so that it takes the write's parameters and loader criteria."""
        query: Any = object.__new__(type(self))
        shared = {"_global_attributes": self._global_attributes, "_secrets": self._secrets}
        vars(query).update(shared, _read=read)
        query.__init__(
            self.dialect,
            read.select(),
            cache_key=self.cache_key,
            schema_translate_map=self.schema_translate_map,
        )
        query._read = None  # It refers back to this compiler.
        return query

    def _compile(self, *args: Any, **kw: Any) -> None:
        if read := self._read:
            self.dialect, self.for_executemany = read.ctx.dialect, False
            ctx = self._ctx
            ctx.reads_for, ctx.withheld, ctx.plan.is_write = read.statement, read.ctx.withheld, True
            ctx.labels |= read.ctx.labels | {field.label for field in read.ctx.written}
            self.searchcrypt_sent = ctx.plain_binds
        super()._compile(*args, **kw)

    def _refuse_reserved_names(self) -> None:
        """Raises as SQLAlchemy would if the read's parameters were still in the write."""
        read = self._ctx.plan.locked_read
        for name, bind in read.query.binds.items() if read else ():
            if not bind.unique and name in self.binds and self.binds[name]._is_crud:
                raise CompileError(
                    f"bindparam() name {name!r} is reserved for the VALUES or SET clause;"
                    " use a name other than the column's"
                )

    def visit_new_value(self, value: Any, **kw: Any) -> Any:
        """Is reached only in a pass in which Python does not finish the SELECT."""
        self._ctx.require_python()
        raise refusals.operation(value.target.searchable.field.label, "computing its value here")

    def _rewrite_assignments(self, state: Any, default: str, read: Read | None) -> None:
        if private.from_select_names(state.statement):
            self._rewrite_selected(state, read)
            return
        if self.column_keys is None:
            # Compiled for show, as by str(): with no values, SQLAlchemy lists every column.
            listed = state.statement.table.c if state._no_parameters else ()
            self.column_keys = [c.key for c in listed if not isinstance(c, private.SiblingColumn)]
        multi_values, in_cte = bool(state._multi_parameters), bool(self.stack)
        write = writes.Write(
            self._ctx,
            state.statement,
            given=self.column_keys,
            default=default,
            multi_values=multi_values,
            own_names=in_cte,
            read=read,
        )
        rows = write.rewritten(state._multi_parameters or [state._dict_parameters or {}])
        if multi_values:
            # By name, as context-sensitive defaults need them.
            rows = [{getattr(key, "key", key): v for key, v in row.items()} for row in rows]
            state._multi_parameters = rows
            self._ctx.sees_own_writes = True
        state._dict_parameters = rows[0]
        if getattr(state, "_ordered_values", None):  # SQLAlchemy 2.0
            state._ordered_values = list(rows[0].items())
        if not in_cte:
            self._expected_cells = frozenset(write.expected)

    def _rewrite_selected(self, state: Any, read: Read | None) -> None:
        ctx, insert = self._ctx, state.statement
        try:
            found = ctx.first("insert_from_select", ctx, insert)
        except UnsupportedQuery:
            if not (read and ctx.strategy and insert.include_insert_from_select_defaults):
                raise
            write = writes.Write(ctx, insert, default="default", read=read)
            found = copying.computed(write, read)
            self._expected_cells = frozenset(write.expected)
        if found is not None:
            state.statement = found
            state._dict_parameters = dict.fromkeys(private.from_select_names(found), null())

    def returning_clause(self, *args: Any, **kw: Any) -> Any:
        before, self._ctx.sees_own_writes = self._ctx.sees_own_writes, True
        text = super().returning_clause(*args, **kw)
        self._ctx.sees_own_writes = before
        return text

    def _read_in_batches(self, plan: Plan) -> None:
        """Also hands the plan what RETURNING computes, since that may need the parameters."""
        super()._read_in_batches(plan)
        is_write = self.isinsert or self.isupdate or self.isdelete
        for position, entry in enumerate(self._result_columns if is_write and plan.packed else ()):
            if isinstance(entry.type, ReadType):
                plan.readers[position] = entry.type.reader
                self._result_columns[position] = entry._replace(type=NULLTYPE)
