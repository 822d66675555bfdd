"""UNION and its kin. Only UNION ALL never compares rows, so the others need the primary key.

union_all(select(a.c.name), select(b.c.title))
SELECT '00' || a.name FROM a UNION ALL SELECT '01' || b.title FROM b
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.finish.clauses import is_raw
from sqla_searchcrypt.sql.ir import analysis, ids, unions
from sqla_searchcrypt.sql.ir.context import Context, Rule
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.operands import named
from sqla_searchcrypt.sql.ir.scope import Scope
from sqla_searchcrypt.sql.ir.syntax import directed
from sqla_searchcrypt.sql.rewrite import raw_keys
from sqla_searchcrypt.sql.types import refusals


class SetOperations(Rule):
    def set_operation(self, ctx: Context, scope: Scope) -> None:
        name = scope.statement.keyword.value
        branches = _leaves(scope)
        for position, column in enumerate(zip(*(b.outputs for b in branches), strict=False)):
            if not any(map(ctx.is_concerned, column)):
                continue
            ids.require_alike(column, f"{name} with anything but its own ids")
            if any(analysis.is_computed(ctx, output) for output in column):
                _check_packed(ctx, scope, column)
                continue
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
            value = named(ctx, directed(key)[0])
            if ctx.encrypted(value) or analysis.is_computed(ctx, value):
                label, what = analysis.label_of(ctx, value), f"sorting or grouping a {name}"
                raise refusals.operation(label, what, "select from its .subquery()")


def _check_packed(ctx: Context, scope: Scope, outputs: Sequence[Any]) -> None:
    """Raises unless SQL merely passes on the packed values that stand for `outputs`."""
    name, label = scope.statement.keyword.value, analysis.label_of(ctx, *outputs)
    if name != "UNION ALL":
        raise refusals.operation(label, f"a computed value in {name}", "use union_all()")
    # The keys of a SELECT are rewritten only where its own output is computed.
    for each, output in ((scope, outputs[0]), *zip(_leaves(scope), outputs, strict=True)):
        clauses = private.select_clauses(each.statement)
        has_keys = clauses["order_by"] or any(map(is_raw, clauses["group_by"]))
        is_arranged = has_keys or (each is not scope and private.is_distinct(each.statement))
        if is_arranged and not (analysis.is_computed(ctx, output) or unions.is_null(output)):
            what = "sorting or DISTINCT in a UNION ALL of computed and other values"
            raise refusals.operation(label, what, "select from its .subquery()")


def _check_agree(name: str, first: EncryptedExpr, exprs: Sequence[EncryptedExpr | None]) -> None:
    def is_tagged(expr: EncryptedExpr) -> bool:
        return isinstance(expr.field, unions.TaggedField)

    for expr in exprs:
        if not expr or not (expr.field is first.field or is_tagged(expr) & is_tagged(first)):
            hint = "run the SELECTs one by one"
            raise refusals.operation(first.label, f"{name} with a plain value", hint)


def _leaves(scope: Scope) -> list[Scope]:
    return [leaf for branch in scope.branches for leaf in _leaves(branch)] or [scope]
