"""A UNION ALL that takes one output from several encrypted columns.

Each branch puts a tag before its ciphertexts, which says whose keys open them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import ClauseElement, CompoundSelect
from sqlalchemy.sql.elements import Cast, Null, TypeCoerce

from sqla_searchcrypt.fields.field import Field, refill
from sqla_searchcrypt.fields.ownership import in_groups
from sqla_searchcrypt.indexes.scanning import Scanning
from sqla_searchcrypt.indexes.searchable import Searchable
from sqla_searchcrypt.indexes.terms import Terms
from sqla_searchcrypt.sql.compat import private
from sqla_searchcrypt.sql.compat.elements import Expression
from sqla_searchcrypt.sql.ir.columns import Nothing
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.ir.syntax import innermost, unwrapped
from sqla_searchcrypt.sql.types import refusals

_TAG_SIZE = 2


class TaggedField(Field):
    """Reads the tagged cells of any of `known`, which grows while the statement is compiled."""

    def __init__(self, members: Sequence[Field], known: list[Field]) -> None:
        vars(self).update(vars(members[0]))
        self.members, self.known = members, known
        self.label = ", ".join(member.label for member in members)
        self.owner = next((member.owner for member in members if member.owner), None)
        part = self.backend.handle
        handle = slice(part.start + _TAG_SIZE, part.stop + _TAG_SIZE)
        self.backend = type("Tagged", (self.backend,), {"handle": handle})

    def decrypt(self, stored: Any, aad: Any = None) -> Any:
        return self.decrypt_many([stored])[0]

    def decrypt_many(self, cells: Sequence[Any], aads: Any = None) -> list[Any]:
        return self._by_member(cells, lambda field, own: field.decrypt_many(own))

    def are_present(self, cells: Sequence[Any]) -> list[Any]:
        return self._by_member(cells, Field.are_present)

    def _by_member(
        self, cells: Sequence[Any], read: Callable[[Field, list[Any]], list[Any]]
    ) -> list[Any]:
        present = [cell for cell in cells if cell is not None]
        tags = [cell[:_TAG_SIZE] for cell in present]
        fields = [self.known[int(tag if isinstance(tag, str) else bytes(tag), 16)] for tag in tags]
        found = in_groups(fields, lambda f, own: read(f, [present[n][_TAG_SIZE:] for n in own]))
        return refill(cells, found)


def _members(field: Field) -> Sequence[Field]:
    return field.members if isinstance(field, TaggedField) else [field]


def merged(ctx: Context, exprs: Sequence[EncryptedExpr]) -> Searchable | None:
    """Returns the column that a union's branches amount to, unless all are of one column."""
    members = list(dict.fromkeys(f for expr in exprs for f in _members(expr.field)))
    if len(members) < 2:
        return None
    first = exprs[0]
    if any(
        (c.is_text, c.field.codec.python_type) != (first.is_text, first.field.codec.python_type)
        for c in exprs
    ):
        hint = "run the SELECTs one by one"
        raise refusals.operation(first.label, "UNION with another type or backend", hint)
    known: list[Field] = ctx.plan.once(TaggedField, list)
    known += [member for member in members if member not in known]
    if len(known) > 16**_TAG_SIZE:
        raise refusals.operation(first.label, f"a UNION of more than {16**_TAG_SIZE} columns")
    # The columns' terms are under different keys, so only Scan() can search the whole.
    scans = all(
        c.searchable.scan
        and not (c.searchable.equality and c.searchable.equality.member_transforms)
        for c in exprs
    )
    return Searchable(TaggedField(members, known), [], first.searchable.scan if scans else None)


class _Tagged(EncryptedExpr):
    is_stored = False

    def __init__(self, ctx: Context, inner: EncryptedExpr, whole: Searchable) -> None:
        super().__init__(inner.type, whole)
        self.ctx, self.inner = ctx, inner

    def ciphertext(self) -> Expression:
        ciphertext, field = self.inner.ciphertext(), self.inner.field
        if isinstance(field, TaggedField):
            return ciphertext
        tag = self.ctx.plan.once(TaggedField, list[Field]).index(field)
        return self.ctx.database.tagged(f"{tag:0{_TAG_SIZE}x}", ciphertext, self.is_text)

    def term(self, index: Terms | Scanning) -> Expression:
        raise refusals.operation(self.label, "sorting a UNION", "select from its .subquery()")


def encrypted_output(
    ctx: Context, element: ClauseElement, peers: Sequence[ClauseElement]
) -> EncryptedExpr | None:
    """Returns one branch's encrypted output, given that output in every branch."""
    own = ctx.encrypted_output(element)
    others = list(filter(None, map(ctx.encrypted_output, peers)))
    if not others or (own is None and not is_null(element)):
        return own
    whole = merged(ctx, others)
    if own is None or isinstance(own, Nothing):
        return Nothing(others[0].type, whole or others[0].searchable)
    return _Tagged(ctx, own, whole) if whole else own


def is_null(element: ClauseElement) -> bool:
    inner = unwrapped(element)
    return isinstance(
        unwrapped(inner.clause) if isinstance(inner, (Cast, TypeCoerce)) else inner, Null
    )


def peers_in(compound: ClauseElement) -> list[tuple[ClauseElement, ...]]:
    """Lists each output of a set operation, as all its branches give it."""
    return list(zip(*map(private.outputs_of, _branches(compound)), strict=False))


def _branches(select: ClauseElement) -> list[ClauseElement]:
    select = innermost(select)
    if not isinstance(select, CompoundSelect):
        return [select]
    return [branch for part in select.selects for branch in _branches(part)]
