"""UNION and its kin. Only UNION ALL never compares rows, so the others need the primary key.

union_all(select(a.c.name), select(b.c.title))
SELECT '00' || a.name FROM a UNION ALL SELECT '01' || b.title FROM b
"""

from __future__ import annotations

from collections.abc import Sequence

from sqla_searchcrypt.sql.building import refusals
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compiling import ids, keys, raw_keys, unions
from sqla_searchcrypt.sql.compiling.carriers import Carrier
from sqla_searchcrypt.sql.compiling.compilation import Compilation
from sqla_searchcrypt.sql.compiling.rule import Rule
from sqla_searchcrypt.sql.compiling.scopes import Scope
from sqla_searchcrypt.sql.compiling.shapes import directed


class SetOperations(Rule):
    def set_operation(self, sql: Compilation, scope: Scope) -> None:
        name = scope.statement.keyword.value
        branches = _leaves(scope)
        for position, column in enumerate(zip(*(b.outputs for b in branches), strict=False)):
            if not any(map(sql.is_concerned, column)):
                continue
            ids.require_alike(column, f"{name} with anything but its own ids")
            peers = scope.peers[position] if position < len(scope.peers) else ()
            found = [unions.output_carrier(sql, element, peers) for element in column]
            if first := next(filter(None, found), None):
                _check_agree(name, first, found)
                keys_at = {
                    c and c.key_positions(b.outputs) for c, b in zip(found, branches, strict=True)
                }
                if name != "UNION ALL" and (len(keys_at) > 1 or None in keys_at):
                    way_out = "select the primary key of one table too, or use union_all()"
                    raise refusals.operation(first.label, name, way_out)
        clauses = private.select_clauses(scope.statement)
        given = (*clauses["order_by"], *clauses["group_by"])
        raw_keys.refuse_unspelled(sql, given)
        for key in given:
            if carrier := sql.carrier(keys.named(sql, directed(key)[0])):
                what = f"sorting or grouping a {name}"
                raise refusals.operation(carrier.label, what, "select from its .subquery()")


def _check_agree(name: str, first: Carrier, carriers: Sequence[Carrier | None]) -> None:
    def is_tagged(carrier: Carrier) -> bool:
        return isinstance(carrier.field, unions.TaggedField)

    for carrier in carriers:
        if not carrier or not (
            carrier.field is first.field or is_tagged(carrier) & is_tagged(first)
        ):
            way_out = "run the SELECTs one by one"
            raise refusals.operation(first.label, f"{name} with a plain value", way_out)


def _leaves(scope: Scope) -> list[Scope]:
    return [leaf for branch in scope.branches for leaf in _leaves(branch)] or [scope]
