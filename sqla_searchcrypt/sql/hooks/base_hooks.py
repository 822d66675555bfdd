"""What all compiler hooks share: the statement's state, and the hand-over of its plan."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from sqlalchemy.exc import CompileError
from sqlalchemy.sql.elements import ColumnElement, _truncated_label
from sqlalchemy.types import NULLTYPE

from sqla_searchcrypt import dialects
from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Prepared
from sqla_searchcrypt.sql.hooks import execution_hooks
from sqla_searchcrypt.sql.ir.context import Context, NextStrategy, Strategy
from sqla_searchcrypt.sql.ir.pins import Unpinned
from sqla_searchcrypt.sql.ir.scope import Scope
from sqla_searchcrypt.sql.prefetch import guards, pushdown
from sqla_searchcrypt.sql.prefetch.filters import EVERY_ROW
from sqla_searchcrypt.sql.prefetch.guards import PlannedLookup
from sqla_searchcrypt.sql.prefetch.predicates import PredicateSite
from sqla_searchcrypt.sql.rewrite import RULES, outputs
from sqla_searchcrypt.sql.runtime.encoding import require_utf8
from sqla_searchcrypt.sql.runtime.packets import PacketCheck
from sqla_searchcrypt.sql.runtime.plan import Execution, Plan
from sqla_searchcrypt.sql.types import refusals
from sqla_searchcrypt.sql.types.stages import stage_of

if TYPE_CHECKING:
    _Compiler = Any
else:
    _Compiler = object

_EXPLAIN = re.compile(r"\s*(?:EXPLAIN|ANALYZE|DESCRIBE)\b", re.IGNORECASE)
_PARAMETER = re.compile(r"(?:%\(|__\[POSTCOMPILE_)(.+?)(?:[)\]]|~~)")


GUARD = "\0guard\0"
"""Keeps the place of the guard in the outermost WHERE, since that is written last."""


class Compilation(Context):
    """Adds to the context what only the hooks need."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.sites: list[PredicateSite] = []
        self.prefetched: list[PlannedLookup] = []
        self.finishing: dict[Scope, Any] = {}
        """The plan for each SELECT that Python finishes, or whose rows a look-up names."""


class _IsExplained(Exception):
    """Has the statement compiled again, as it would be without the EXPLAIN that is around it."""


class _SendsSecret(Exception):
    """Has the statement compiled again, now that it is known which parameters must not be sent."""


class Hooks(_Compiler):  # type: ignore[misc]
    searchcrypt_plan: Plan | None = None
    """None for a statement with no protected column, which then runs as if this were not here."""

    searchcrypt_needs_utf8 = False
    string: str

    _strategy = Strategy.NOTHING
    _selects_text = False
    _is_explained = False
    searchcrypt_unpinned: Collection[Hashable] = ()
    _secrets: Mapping[str, str] = {}
    """`Plan.secrets` of an earlier pass, which would have sent one of them."""

    def __init__(self, *args: Any, **kw: Any) -> None:
        before, refusal = dict(vars(self)), None
        while True:
            try:
                return self._compile(*args, **kw)
            except (NextStrategy, UnsupportedQuery) as failure:
                # The first thing that Python could not do says more than that SQL cannot either.
                found = failure.refusal if isinstance(failure, NextStrategy) else failure
                refusal = refusal or (found if self._strategy else None)
                if self._strategy is Strategy.LOOKUPS:
                    raise refusal or failure from None
                before["_strategy"] = Strategy(self._strategy + 1)
            except Unpinned as source:
                before["searchcrypt_unpinned"], refusal = (
                    {*self.searchcrypt_unpinned, source.key},
                    None,
                )
                before["_strategy"] = (
                    Strategy.EVERYTHING if self._is_explained else Strategy.NOTHING
                )
            except _IsExplained:
                before.update(_is_explained=True, _strategy=Strategy.EVERYTHING)
            except _SendsSecret:
                before["_secrets"] = self._ctx.plan.secrets
            self.__dict__.clear()
            self.__dict__.update(before)

    def _compile(self, *args: Any, **kw: Any) -> None:
        super().__init__(*args, **kw)
        if isinstance(vars(self).get("statement"), Prepared):
            self.searchcrypt_plan = (
                Plan()
            )  # It may be fetched in binary, and its rows are not logged.
        elif (ctx := vars(self).get("_ctx")) and ctx.is_protected:
            ctx.pins.finish(self.dialect)
            self._refuse_sent_secrets(ctx)
            if self._render_postcompile and (ctx.plan.inputs or ctx.plan.cells):
                raise UnsupportedQuery(
                    "render_postcompile fixes the parameters before they can be encrypted;"
                    " use construct_expanded_state(), or execute the statement"
                )
            if not dialects.is_tested(self.dialect):
                warnings.warn(dialects.TESTED.format(self.dialect.name), stacklevel=1)
            self._register_inputs(ctx.plan)
            # The rules are also asked about SQL that is never rendered.
            ctx.plan.conversions = {
                n: c for n, c in ctx.plan.conversions.items() if n in self.binds
            }
            if _EXPLAIN.match(self.string) and not self._is_bare_expression:
                self._return_explanation(ctx)
            self._name_staged_columns()
            self._read_in_batches(ctx.plan)
            if self.searchcrypt_needs_utf8 and self.dialect.name == "sqlite":
                ctx.plan.checks.append(partial(require_utf8, ", ".join(sorted(ctx.labels))))
            asked = (site.question.label for site in ctx.sites)
            judged = sorted(ctx.labels) if ctx.plan.evaluates else ()
            ctx.plan.label = ", ".join(dict.fromkeys([*asked, *ctx.plan.searched]) or judged)
            ctx.plan.written = ", ".join(sorted(field.label for field in ctx.written))
            self._check_packets(ctx.plan)
            self.construct_params = self._protected_params
            self.searchcrypt_plan = ctx.plan
        self.__dict__.pop("_ctx", None)  # it refers back to the compiler

    def _refuse_sent_secrets(self, ctx: Context) -> None:
        secrets = ctx.plan.secrets
        for bind in ctx.plain_binds if secrets else ():
            for key in private.bind_keys(bind) & secrets.keys():
                raise refusals.sent_in_clear(secrets[key]) if self._secrets else _SendsSecret

    @cached_property
    def _ctx(self) -> Compilation:
        ctx = Compilation(self, RULES, self._strategy)
        ctx.pins.unpinned, ctx.pins.is_executemany = self.searchcrypt_unpinned, self.for_executemany
        return ctx

    @contextmanager
    def _inside(self, scope: Scope) -> Iterator[None]:
        ctx, outer = self._ctx, self._ctx.scope
        scope.is_monotone = outer.admits_monotone
        if getattr(scope.statement, "is_insert", False):
            ctx.pins.note([scope.statement.table], [])
        for rendered in ctx.recordings:
            rendered.subqueries.append(scope)
        with ctx.inside(scope):
            yield

    def _completed(self, text: str) -> str:
        """Plans the look-ups once the whole statement is rendered, and fills in their guard."""
        ctx = self._ctx
        if ctx.scope.parent is not None or not ctx.strategy:
            return text
        planned = [*pushdown.lookups_for(ctx, ctx.sites), *ctx.prefetched]
        if guard := guards.add_lookups(ctx, planned) if planned else "":
            text = text.replace(GUARD, f" AND {guard}")
        text = text.replace(f" \nWHERE {EVERY_ROW}{GUARD}", "").replace(GUARD, "")
        return ctx.database.lifts_gather_limit + text if ctx.gathers else text

    def _process_positional(self) -> None:
        # pg8000 numbers each %s afresh, so PostgreSQL would not know a key of GROUP BY or
        # DISTINCT ON where it is repeated. It passes $1 through, but may take it for the start of
        # a quoted string, and then no longer turns %% into %.
        is_ours = "_ctx" in vars(self) and self._ctx.is_protected and not self.isinsert
        has_keys = is_ours and ("GROUP BY" in self.string or "DISTINCT" in self.string)
        if has_keys and self.dialect.driver == "pg8000" and "%%" not in self.string:
            self._numeric_binds, self._numeric_binds_identifier_char = True, "$"
            self._process_numeric()
        else:
            super()._process_positional()

    def _process_numeric(self) -> None:
        """Numbers only the parameters in the SQL, and not those of SQL that was left out."""
        known: dict[Any, str] = vars(self)["bind_names"]
        if self._strategy or isinstance(self.statement, Prepared):
            written, spelled = set(_PARAMETER.findall(self.string)), self.escaped_bind_names
            self.bind_names = {b: n for b, n in known.items() if spelled.get(n, n) in written}
        super()._process_numeric()
        self.bind_names = known

    def _check_packets(self, plan: Plan) -> None:
        if plan.label and self.dialect.name in ("mysql", "mariadb"):
            uses = Counter(getattr(self, "positiontup", None) or _PARAMETER.findall(self.string))
            check = PacketCheck(plan.label, len(self.string), uses)
            # A look-up is sent the same terms as the statement.
            plan.lookups = [check, *plan.lookups, check] if plan.lookups else [check]

    def _return_explanation(self, ctx: Context) -> None:
        """Leaves the result unread, since EXPLAIN before a statement does not return its rows."""
        if ctx.strategy and not self._is_explained:
            raise _IsExplained
        self._result_columns.clear()
        ctx.plan.is_explained, ctx.plan.result = True, None
        if ctx.gathers:
            self.string = self.string.replace(ctx.database.lifts_gather_limit, "", 1)

    def _name_staged_columns(self) -> None:
        """Gives a staged column its declared name among the result's keys."""
        for position, entry in enumerate(self._result_columns if self._is_by_position else ()):
            for stage in filter(None, map(stage_of, entry.objects)):
                if entry.keyname == f"{stage.plain_name}_encrypted":
                    name = stage.plain_name
                    self._result_columns[position] = entry._replace(keyname=name, name=name)

    @property
    def _is_by_position(self) -> bool:
        """Tells whether the result's columns are matched by position, and not by name."""
        return bool(self._ordered_columns) and not (
            self._textual_ordered_columns or self._loose_column_name_matching or self._selects_text
        )

    def _read_in_batches(self, plan: Plan) -> None:
        """Hands the protected columns of a SELECT's result from their types to the plan."""
        if not self._is_by_position or self.isinsert or self.isupdate or self.isdelete:
            return
        for position, entry in enumerate(self._result_columns):
            if reader := outputs.reader_of(entry.type, self.dialect):
                plan.readers[position] = reader
                self._result_columns[position] = entry._replace(type=NULLTYPE)

    @property
    def _is_bare_expression(self) -> bool:
        """As in `str(column)`, which must not fail and cannot be executed."""
        return not self.stack and issubclass(type(vars(self).get("statement")), ColumnElement)

    def rendered_name(self, name: str) -> Any:
        anonymous = isinstance(name, _truncated_label)
        return self._truncated_identifier("colident", name) if anonymous else name

    def output_named(self, name: str, in_columns: bool = False) -> Any:
        state = self.stack[-1].get("compile_state") if self.stack else None
        if state is None:
            return None
        outputs = self._ctx.scope.outputs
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
        """Runs the plan for whoever takes the parameters, so that they get no plaintext."""
        construct = super().construct_params
        if type(extracted_parameters) is execution_hooks.BeforePlan:
            return construct(params, extracted_parameters, escape_names, **kw)
        plan = self.searchcrypt_plan
        assert plan is not None
        if plan.cells and (self.insert_prefetch or self.update_prefetch):
            raise refusals.needs_execution()
        row = construct(params, extracted_parameters, False, **kw)
        plan.run([row], Execution())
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
