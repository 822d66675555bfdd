"""Exact matches on a truncated index.

Its terms only name a bucket. Before the statement runs, the bucket is read and decrypted on the
same connection, and the statement is given a verdict on each row by the row's handle. A row
written since then has no verdict, so it satisfies neither the comparison nor its negation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from sqlalchemy import Integer, and_, bindparam, func, literal_column, or_, select
from sqlalchemy.sql.dml import UpdateBase
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.errors import InvalidValue, UnsupportedQuery, WrongKey
from sqla_searchcrypt.fields.field import located
from sqla_searchcrypt.indexes.composite import CompoundTerms
from sqla_searchcrypt.indexes.hashed import HashedTerms
from sqla_searchcrypt.keys import current_tenant
from sqla_searchcrypt.sql import refusals
from sqla_searchcrypt.sql.building.storage import wire_type
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compiling.carriers import Carrier, ColumnCarrier
from sqla_searchcrypt.sql.compiling.compilation import Rewriting
from sqla_searchcrypt.sql.compiling.flavours import Expression, Verdicts
from sqla_searchcrypt.sql.runtime.plan import Operand, Row

LIMIT_OPTION = "searchcrypt_max_candidates"
DEFAULT_LIMIT = 250_000

Judge = Callable[[Sequence[Any]], bool | None]
"""Whether a row's decrypted values match, in SQL's three-valued logic."""


def inherited_options(context: Any) -> dict[str, Any]:
    """The execution options that a statement hands to the reads made on its behalf."""
    if context is None:
        raise refusals.needs_execution()
    schemas = context.execution_options.get("schema_translate_map")
    return {"schema_translate_map": schemas} if schemas else {}


class Lookup:
    """With `filtering`, the comparison only selects rows, so false and NULL need not differ."""

    def __init__(
        self,
        sql: Rewriting,
        index: HashedTerms,
        carriers: Sequence[Carrier],
        operand: Operand,
        filtering: bool,
    ) -> None:
        _check_rows_are_in_table(sql, index, carriers)
        self.index = index
        self.operand = operand
        self.filtering = filtering
        self.terms = sql.plan.placeholder(wire_type(index.is_text), expanding=operand.is_list)
        self.outputs: dict[str, Callable[[Verdicts], Any]] = {}
        self._parameters: list[Expression] = []
        # ("a", NULL) against ("a", "b") is NULL and not false, whatever bucket the row is in.
        self.with_nulls = [
            len(carriers) > 1 and not filtering and bool(carrier.source.nullable)
            for carrier in carriers
        ]
        self.query = self._candidates_query(sql, carriers)
        sql.plan.searches.append(self.run)

    def _in_bucket(self, term: Expression, stored: Sequence[Expression], terms: Any) -> Expression:
        equal = term.in_(terms) if self.operand.is_list else term == terms
        nulls = [s.is_(None) for s, wanted in zip(stored, self.with_nulls, strict=True) if wanted]
        return or_(equal, *nulls)

    def _candidates_query(self, sql: Rewriting, carriers: Sequence[Carrier]) -> Any:
        table = carriers[0].source.table
        stored = [private.raw_column(carrier.source.name, table) for carrier in carriers]
        terms = bindparam("terms", type_=self.terms.type, expanding=self.operand.is_list)
        query = (
            select(*stored)
            .where(self._in_bucket(private.raw_column(self.index.column, table), stored, terms))
            .limit(bindparam("limit", type_=Integer))
        )
        statements = [scope.statement for scope in sql.scopes]
        writes = [statement for statement in statements if isinstance(statement, UpdateBase)]
        locks = [lock for lock in map(private.row_lock, statements) if lock is not None]
        return sql.flavour.locked(
            query,
            writes_table=any(
                not write.is_insert and write.table.is_derived_from(table) for write in writes
            ),
            writes=bool(writes),
            row_lock=locks[-1] if locks else None,
        )

    def predicate(self, sql: Rewriting, carriers: Sequence[Carrier], null_safe: bool) -> Expression:
        term = carriers[0].term(sql, self.index)
        stored = [carrier.ciphertext(sql) for carrier in carriers]
        verdict = self._verdict(sql, carriers, stored)
        if null_safe:
            return and_(term.is_not_distinct_from(self.terms), or_(stored[0].is_(None), verdict))
        return and_(self._in_bucket(term, stored, self.terms), verdict)

    def _verdict(
        self, sql: Rewriting, carriers: Sequence[Carrier], stored: Sequence[Expression]
    ) -> Expression:
        handles = [
            sql.flavour.handle(ciphertext, carrier.field.backend.handle, carrier.is_text)
            for carrier, ciphertext in zip(carriers, stored, strict=True)
        ]
        if len(handles) > 1:
            handles = [func.coalesce(handle, literal_column("''")) for handle in handles]
        made_before = iter(list(self._parameters))

        def parameter(
            compute: Callable[[Verdicts], Any], type_: TypeEngine[Any], expanding: bool = False
        ) -> Expression:
            found = next(made_before, None)
            if found is None:
                found = sql.plan.placeholder(type_, expanding=expanding)
                self._parameters.append(found)
                self.outputs[found.key] = compute
            return found

        handle = reduce(sql.flavour.concat, handles)
        return sql.flavour.verdict(
            handle, parameter, only_true=self.filtering, many=sql.executemany
        )

    def run(self, rows: list[Row], context: Any) -> None:
        for row in rows:
            values = self.operand.values(self.index.label, row)
            terms = self.index.for_search(values)
            searched = list(dict.fromkeys(terms)) if self.operand.is_list else terms[0]
            verdicts = self._verdicts(self._candidates(context, searched), self._judge(values))
            row[self.terms.key] = searched
            for name, compute in self.outputs.items():
                row[name] = compute(verdicts)

    def _candidates(self, context: Any, terms: Any) -> Sequence[Any]:
        options = inherited_options(context)
        limit = context.execution_options.get(LIMIT_OPTION, DEFAULT_LIMIT)
        if not isinstance(limit, int) or limit < 0:
            raise InvalidValue(f"{self.index.label}: {LIMIT_OPTION} takes an int of 0 or more")
        candidates: Sequence[Any] = context.root_connection.execute(
            self.query,
            {"terms": terms, "limit": limit + 1},
            execution_options=options,
        ).all()
        if len(candidates) > limit:
            raise UnsupportedQuery(
                f"{self.index.label}: this exact match has more than {limit:,} candidates to"
                f" decrypt. Give the index more than its {self.index.bits} bits, or raise the"
                f" execution option {LIMIT_OPTION}"
            )
        return candidates

    def _verdicts(self, candidates: Sequence[Any], judge: Judge) -> Verdicts:
        fields = self.index.fields
        verdicts = {}
        for stored in candidates:
            cells = list(zip(fields, stored, strict=True))
            try:
                verdict = judge([field.decrypt(cell) for field, cell in cells])
            except WrongKey:
                if current_tenant() is None:
                    raise
                verdict = False  # another tenant's row
            except InvalidValue as error:
                raise located(error, self.index.label) from None
            if verdict is not None:
                handles = [field.handle(cell) for field, cell in cells if cell is not None]
                verdicts["".join(handles)] = verdict
        return verdicts

    def _judge(self, values: list[Any]) -> Judge:
        index = self.index
        if isinstance(index, CompoundTerms):
            return _compound_judge(index, values)
        wanted = {index.message(value) for value in values if value is not None} - {None}
        otherwise = None if any(value is None for value in values) else False
        return lambda row: row[0] is not None and (index.message(row[0]) in wanted or otherwise)


def _compound_judge(index: CompoundTerms, values: list[Any]) -> Judge:
    """None in a searched tuple means IS NULL; a NULL member is otherwise unknown, as in SQL."""
    wanted = {index.parts(value) for value in values}
    known_parts: dict[tuple[int, ...], set[tuple[Any, ...]]] = {}

    def judge(row: Sequence[Any]) -> bool | None:
        parts = index.parts(row)
        if parts in wanted:
            return True
        known = tuple(position for position, part in enumerate(parts) if part is not None)
        if known not in known_parts:
            known_parts[known] = {tuple(other[i] for i in known) for other in wanted}
        return None if tuple(parts[i] for i in known) in known_parts[known] else False

    return judge


def _check_rows_are_in_table(
    sql: Rewriting, index: HashedTerms, carriers: Sequence[Carrier]
) -> None:
    """The look-up runs first, so it cannot judge a value that the statement itself brings."""
    first = carriers[0]
    proposed = (
        isinstance(first, ColumnCarrier)
        and getattr(first.column.table, "name", None) in ("excluded", "inserted")
        and any(getattr(scope.statement, "is_insert", False) for scope in sql.scopes)
    )
    if proposed or (sql.sees_own_writes and not sql.written.isdisjoint(index.fields)):
        raise refusals.operation(
            index.label,
            "matching a value that the same statement writes",
            "run separate statements, or make the index full width with bits=256",
        )
