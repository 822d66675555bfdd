"""What all compiler hooks share: the statement's state, and the hand-over of its plan."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

from sqlalchemy.exc import CompileError
from sqlalchemy.sql.elements import ColumnElement, _truncated_label
from sqlalchemy.types import NULLTYPE

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql import refusals
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.hooks import execution
from sqla_searchcrypt.sql.compiling.compilation import Rewriting
from sqla_searchcrypt.sql.runtime.plan import Plan

if TYPE_CHECKING:
    _Compiler = Any
else:
    _Compiler = object


class Hooks(_Compiler):  # type: ignore[misc]
    searchcrypt_plan: Plan | None = None
    """None for a statement with no protected column, which then runs as if this were not here."""

    _protected = False

    def __init__(self, *args: Any, **kw: Any) -> None:
        super().__init__(*args, **kw)
        if self._protected:
            if self._render_postcompile and (self._sql.plan.inputs or self._sql.plan.cells):
                raise UnsupportedQuery(
                    "render_postcompile fixes the parameters before they can be encrypted;"
                    " use construct_expanded_state(), or execute the statement"
                )
            self._register_inputs(self._sql.plan)
            self.construct_params = self._protected_params
            self.searchcrypt_plan = self._sql.plan
            execution.install(self.dialect)
        self.__dict__.pop("_sql", None)  # it refers back to the compiler

    @cached_property
    def _sql(self) -> Rewriting:
        return Rewriting(self.dialect, self.for_executemany, self._rendered_name)

    @property
    def _is_bare_expression(self) -> bool:
        """As in `str(column)`, which must not fail and cannot be executed."""
        return not self.stack and isinstance(getattr(self, "statement", None), ColumnElement)

    def _rendered_name(self, name: str) -> Any:
        anonymous = isinstance(name, _truncated_label)
        return self._truncated_identifier("colident", name) if anonymous else name

    def _resolve(self, name: str, in_columns: bool = False) -> Any:
        """What a name or a position in ORDER BY or GROUP BY refers to, or None."""
        state = self.stack[-1].get("compile_state") if self.stack else None
        if state is None:
            return None
        outputs = self._sql.scope.outputs
        if name.isdecimal() and 0 < int(name) <= len(outputs) and not in_columns:
            return outputs[int(name) - 1]
        everything, only_from, _ = state._label_resolve_dict
        return (only_from if in_columns else everything).get(name)

    def _protected_params(
        self,
        params: Any = None,
        extracted_parameters: Any = None,
        escape_names: bool = True,
        **kw: Any,
    ) -> Any:
        """Whoever takes the parameters without running the plan must not get plaintext."""
        construct = super().construct_params
        if type(extracted_parameters) is execution.BeforePlan:
            return construct(params, extracted_parameters, escape_names, **kw)
        plan = self.searchcrypt_plan
        assert plan is not None
        if plan.cells and (self.insert_prefetch or self.update_prefetch):
            raise refusals.needs_execution()
        row = construct(params, extracted_parameters, False, **kw)
        plan.run([row], None)
        escaped = self.escaped_bind_names if escape_names else {}
        return {escaped.get(name, name): value for name, value in row.items()}

    def _register_inputs(self, plan: Plan) -> None:
        """Has SQLAlchemy find the values of binds that are no longer in the SQL."""
        sent = set(self.bind_names.values())
        for source in plan.inputs:
            # With no type, since the same name may also be sent for a plain column.
            bind = private.edited(source.bind, type=NULLTYPE)
            source.name = self._truncate_bindparam(bind)
            if source.name not in sent:
                plan.unsent.add(source.name)
                self.binds.setdefault(source.name, bind)
            elif self.binds[source.name]._is_crud and not bind.unique:
                raise CompileError(
                    f"bindparam() name {source.name!r} is reserved for the VALUES or SET clause;"
                    " use a name other than the column's"
                )
            if self._cache_key_bind_match:
                matches, by_key = self._cache_key_bind_match
                for original in bind._cloned_set:
                    if original.key in by_key:
                        matches[by_key[original.key]].append(bind)
