"""Compiler hooks for bound values, INSERT, UPDATE and DELETE."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy import null, true

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.hooks.base_hooks import Hooks
from sqla_searchcrypt.sql.ir.operands import comparison_of
from sqla_searchcrypt.sql.ir.scope import Scope, Wanted
from sqla_searchcrypt.sql.rewrite import writes
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.protected import CiphertextType, IdType
from sqla_searchcrypt.sql.types.storage import written_type


class WriteHooks(Hooks):
    column_keys: Any
    _expected_cells: frozenset[str] = frozenset()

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
        if ctx.strategy and not write.is_insert:
            write = write.where(true())  # The guard needs a WHERE to stand in.
        with self._inside(scope):
            if default is not None and writes.concerns(ctx, write):
                ctx.is_protected, ctx.literal_binds = True, bool(kw.get("literal_binds"))
                state = write._compile_state_factory(write, self, **kw)
                self._rewrite_assignments(state, default)
                write = private.edited(write, _compile_state_factory=lambda *_, **__: state)
            text = render(write, **kw)
        return self._completed(text)

    def _rewrite_assignments(self, state: Any, default: str) -> None:
        if private.from_select_names(state.statement):
            copying = self._ctx.first("insert_from_select", self._ctx, state.statement)
            if copying is not None:
                state.statement = copying
                state._dict_parameters = dict.fromkeys(private.from_select_names(copying), null())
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

    def returning_clause(self, *args: Any, **kw: Any) -> Any:
        before, self._ctx.sees_own_writes = self._ctx.sees_own_writes, True
        text = super().returning_clause(*args, **kw)
        self._ctx.sees_own_writes = before
        return text
