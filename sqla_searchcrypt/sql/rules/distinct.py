"""DISTINCT, as a GROUP BY, since equal values have different ciphertexts.

select(name, level).distinct()      SELECT min(name), level … GROUP BY name_bidx, 2
"""

from __future__ import annotations

from sqlalchemy import ClauseElement, literal_column
from sqlalchemy.sql import visitors
from sqlalchemy.sql.elements import Over, TextClause

from sqla_searchcrypt.sql.building import refusals
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compiling import keys, searching
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.rule import Rule
from sqla_searchcrypt.sql.compiling.scopes import Scope
from sqla_searchcrypt.sql.compiling.shapes import directed, unwrapped, without_distinct


class Distinct(Rule):
    def select(self, sql: Compilation, scope: Scope) -> None:
        if not _is_distinct(sql, scope):
            return
        outputs = [without_distinct(element) for element in scope.outputs]
        labels, loose = [], False
        for output in filter(sql.is_concerned, outputs):
            carrier = sql.carrier(output)
            if found := carrier or sql.reading(output):
                labels.append(found.label)
                loose |= carrier is None or carrier.key_positions(outputs) is None
        if not loose and not (labels and _sorts_by_unselected(sql, scope)):
            return
        if scope.group_by or any(map(_blocks_grouping, outputs)):
            what = "DISTINCT beside GROUP BY, a window or text()"
            # What is computed on fetch cannot pass through a subquery.
            is_stored = all(
                sql.carrier(o) or not sql.reading(o) for o in filter(sql.is_concerned, outputs)
            )
            way_out = "apply it to a subquery" if is_stored else refusals.IN_PYTHON
            raise refusals.operation(labels[0], what, way_out)
        scope.regrouped = scope.is_rearranged = True
        for position, output in enumerate(outputs, start=1):
            found_keys = keys.for_grouping(sql, output, outputs, "DISTINCT")
            scope.group_by += found_keys or [literal_column(str(position))]


def _is_distinct(sql: Compilation, scope: Scope) -> bool:
    first = unwrapped(scope.outputs[0]) if scope.outputs else None
    # `SELECT DISTINCT(a), b` is a DISTINCT on both columns.
    return (
        without_distinct(first) is not first
        or "DISTINCT" in private.prefixes(scope.statement).upper()
        or private.is_plain_distinct(scope.statement, sql.dialect.name == "postgresql")
    )


def _sorts_by_unselected(sql: Compilation, scope: Scope) -> bool:
    """PostgreSQL and MySQL sort a DISTINCT only by what it selects, and terms are not selected."""
    values = (keys.named(sql, directed(key)[0]) for key in scope.order_by)
    by_term = any(sql.is_concerned(value) and searching.subject(sql, value) for value in values)
    return by_term and not sql.flavour.sorts_distinct_by_anything


def _blocks_grouping(element: ClauseElement) -> bool:
    return any(isinstance(part, (Over, TextClause)) for part in visitors.iterate(element))
