"""Compiler hooks for columns and the operations on them."""

from __future__ import annotations

from functools import partial
from typing import Any

from sqlalchemy.sql import operators
from sqlalchemy.sql.elements import BooleanClauseList, Grouping, Null

from sqla_searchcrypt.sql import ids, predicates, refusals, selects
from sqla_searchcrypt.sql.building.bound_types import CiphertextType, IdType
from sqla_searchcrypt.sql.building.comparators import ByStoredId, ThroughIndex
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.hooks.state import Hooks
from sqla_searchcrypt.sql.compiling.carriers import carrier_of, ciphertext_type_of, unwrapped
from sqla_searchcrypt.sql.refusals import Naming, Stray


class ExpressionHooks(Hooks):
    def visit_column(self, column: Any, **kw: Any) -> Any:
        if type_ := ciphertext_type_of(column):
            self._protected = True
            # For text().columns() and from_statement(), a column only describes the result.
            textual = self._textual_ordered_columns or self._loose_column_name_matching
            if not (textual and kw.get("add_to_result_map")) and not self._is_bare_expression:
                raise Stray(type_.searchable.field.label)
        elif isinstance(column.type, IdType):
            self._protected = True
        elif column.table is None and self.stack and not kw.get("within_columns_clause"):
            self._refuse_namesake(column)
        return super().visit_column(column, **kw)

    def _refuse_namesake(self, column: Any) -> None:
        """To the database, `column("ssn")` is the encrypted column of that name."""
        name = str(column.name).rpartition(".")[2].strip('"`').lower()
        for table in self.stack[-1]["asfrom_froms"]:
            for other in table.c if table.named_with_column else ():
                if str(other.name).lower() == name and (carrier := carrier_of(other)):
                    raise refusals.operation(
                        carrier.label, "its bare name", "use the Table's column or the attribute"
                    )

    def visit_id_pair(self, pair: Any, **kw: Any) -> Any:
        self._protected = True
        return self.process(pair.as_text(), **kw)

    def visit_binary(self, binary: Any, **kw: Any) -> Any:
        if self._is_bare_expression and not isinstance(binary.operator, (ThroughIndex, ByStoredId)):
            return super().visit_binary(binary, **kw)
        literal = bool(kw.get("literal_binds"))
        if predicates.is_encrypted_comparison(binary):
            self._protected = True
            terms = predicates.rewrite(self._sql, binary, filtering=False, literal_binds=literal)
            return self.process(terms, **kw)
        decoded = ids.rewrite(self._sql, binary, literal)
        if isinstance(decoded, Grouping):
            return self.process(decoded, **kw)
        with Naming(binary.operator):
            return super().visit_binary(binary if decoded is None else decoded, **kw)

    def _generate_delimited_and_list(self, clauses: Any, **kw: Any) -> Any:
        """Renders each WHERE and HAVING."""
        filters = [self._as_filter(clause, bool(kw.get("literal_binds"))) for clause in clauses]
        return super()._generate_delimited_and_list(filters, **kw)

    def _as_filter(self, clause: Any, literal_binds: bool) -> Any:
        """Rewrites the comparisons that only AND and OR separate from a WHERE or HAVING."""
        inner = predicates.as_condition(unwrapped(clause))
        if isinstance(inner, BooleanClauseList):
            parts = [self._as_filter(part, literal_binds) for part in inner.clauses]
            changed = private.with_clauses(inner, parts)
            return clause if changed is inner else Grouping(changed)
        if not predicates.is_encrypted_comparison(inner):
            return clause
        self._protected = True
        return predicates.rewrite(self._sql, inner, filtering=True, literal_binds=literal_binds)

    def visit_expression_clauselist(self, clauselist: Any, **kw: Any) -> Any:
        if isinstance(clauselist, BooleanClauseList):
            conditions = list(map(predicates.as_condition, clauselist.clauses))
            clauselist = private.with_clauses(clauselist, conditions)
        else:
            ids.refuse_any(clauselist.clauses, clauselist.operator)
        with Naming(clauselist.operator):
            return super().visit_expression_clauselist(clauselist, **kw)

    def visit_unary(self, unary: Any, **kw: Any) -> Any:
        ids.check_unary(unary)
        if unary.operator is operators.exists:
            kw["searchcrypt_wanted"] = "unread"
        elif unary.operator is operators.inv and carrier_of(unary.element):
            condition = Grouping(predicates.as_condition(unary.element))
            unary = private.edited(unary, element=condition)
        return super().visit_unary(unary, **kw)

    def visit_function(self, function: Any, **kw: Any) -> Any:
        ids.check_function(function)
        if (count := selects.counted(self._sql, function)) is not None:
            self._protected = True
            function = count
        elif self.stack and (carrier := carrier_of(function)):
            raise Stray(carrier.label)  # max() is allowed, so the fault is in what surrounds it
        with Naming(f"{function.name}()"):
            return super().visit_function(function, **kw)

    def visit_over(self, over: Any, **kw: Any) -> Any:
        resolve = partial(self._resolve, in_columns=bool(kw.get("within_columns_clause")))
        return super().visit_over(selects.window(self._sql, over, resolve), **kw)

    def visit_cast(self, cast: Any, **kw: Any) -> Any:
        if not isinstance(unwrapped(cast.clause), Null):
            ids.require_alike([cast, cast.clause], "CAST")
            if isinstance(cast.type, CiphertextType):
                raise refusals.operation(cast.type.searchable.field.label, "CAST")
        with Naming("CAST"):
            return super().visit_cast(cast, **kw)

    def visit_case(self, case: Any, **kw: Any) -> Any:
        ids.refuse_any([case.value], "CASE with value=")
        results = [result for _, result in case.whens]
        ids.require_alike(results if case.else_ is None else [*results, case.else_], "CASE")
        if case.value is None:
            whens = [(predicates.as_condition(when), result) for when, result in case.whens]
            case = private.edited(case, whens=whens)
        with Naming("CASE"):
            return super().visit_case(case, **kw)

    def visit_extract(self, extract: Any, **kw: Any) -> Any:
        ids.refuse_any([extract.expr], "EXTRACT")
        with Naming("EXTRACT"):
            return super().visit_extract(extract, **kw)

    def visit_type_coerce(self, coerced: Any, **kw: Any) -> Any:
        if isinstance(coerced.type, CiphertextType) and not self._is_bare_expression:
            raise Stray(coerced.type.searchable.field.label)
        return super().visit_type_coerce(coerced, **kw)

    def visit_funcfilter(self, filtered: Any, **kw: Any) -> Any:
        condition = predicates.as_condition(filtered.criterion)
        return super().visit_funcfilter(private.edited(filtered, criterion=condition), **kw)

    def visit_table_valued_column(self, row: Any, **kw: Any) -> Any:
        _refuse_protected(row.scalar_alias.c, "the whole row as one value")
        return super().visit_table_valued_column(row, **kw)

    def visit_dmltargetcopy(self, copy: Any, **kw: Any) -> Any:
        _refuse_protected([copy.column], "from_dml_column()")
        return super().visit_dmltargetcopy(copy, **kw)

    def visit_tuple(self, items: Any, **kw: Any) -> Any:
        with Naming("a tuple comparison"):
            return super().visit_tuple(items, **kw)


def _refuse_protected(columns: Any, what: str) -> None:
    for carrier in filter(None, map(carrier_of, columns)):
        raise refusals.operation(carrier.label, what)
    ids.refuse_any(columns, what)
