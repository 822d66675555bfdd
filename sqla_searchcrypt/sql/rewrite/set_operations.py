"""UNION and its kin. Only UNION ALL never compares rows, so the others need the primary key.

union_all(select(a.c.name), select(b.c.title))
SELECT '00' || a.name FROM a UNION ALL SELECT '01' || b.title FROM b
"""

from __future__ import annotations

from collections.abc import Sequence

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.ir import ids, unions
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.rule import Rule
from sqla_searchcrypt.sql.ir.scope import Scope
from sqla_searchcrypt.sql.ir.syntax import directed
from sqla_searchcrypt.sql.rewrite import keys, raw_keys
from sqla_searchcrypt.sql.types import refusals


class SetOperations(Rule):
    def set_operation(self, ctx: Context, scope: Scope) -> None:
        name = scope.statement.keyword.value
        branches = _leaves(scope)
        for position, column in enumerate(zip(*(b.outputs for b in branches), strict=False)):
            if not any(map(ctx.is_concerned, column)):
                continue
            ids.require_alike(column, f"{name} with anything but its own ids")
            peers = scope.peers[position] if position < len(scope.peers) else ()
            found = [unions.encrypted_output(ctx, element, peers) for element in column]
            if first := next(filter(None, found), None):
                _check_agree(name, first, found)
                keys_at = {
                    c and c.key_positions(b.outputs) for c, b in zip(found, branches, strict=True)
                }
                if name != "UNION ALL" and (len(keys_at) > 1 or None in keys_at):
                    hint = "select the primary key of one table too, or use union_all()"
                    raise refusals.operation(first.label, name, hint)
        clauses = private.select_clauses(scope.statement)
        given = (*clauses["order_by"], *clauses["group_by"])
        raw_keys.refuse_unspelled(ctx, given)
        for key in given:
            if carrier := ctx.encrypted(keys.named(ctx, directed(key)[0])):
                what = f"sorting or grouping a {name}"
                raise refusals.operation(carrier.label, what, "select from its .subquery()")


def _check_agree(name: str, first: EncryptedExpr, carriers: Sequence[EncryptedExpr | None]) -> None:
    def is_tagged(carrier: EncryptedExpr) -> bool:
        return isinstance(carrier.field, unions.TaggedField)

    for carrier in carriers:
        if not carrier or not (
            carrier.field is first.field or is_tagged(carrier) & is_tagged(first)
        ):
            hint = "run the SELECTs one by one"
            raise refusals.operation(first.label, f"{name} with a plain value", hint)


def _leaves(scope: Scope) -> list[Scope]:
    return [leaf for branch in scope.branches for leaf in _leaves(branch)] or [scope]
