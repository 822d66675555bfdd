"""Narrows a search that ignores case to the terms of its value's spellings.

On the servers "i" may be "İ", so the number of spellings would count a value's i's. Their terms are
therefore sent among decoys.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from sqlalchemy import ARRAY

from sqla_searchcrypt.indexes.hashed import HashedTerms
from sqla_searchcrypt.sql.compat.elements import Expression, Fragment
from sqla_searchcrypt.sql.ir.context import Context
from sqla_searchcrypt.sql.ir.expressions import EncryptedExpr
from sqla_searchcrypt.sql.runtime.parameters import BindValues
from sqla_searchcrypt.sql.types.storage import wire_type

_SIZES = (64, 512, 4096)
"""How many terms are sent. A longer list is rounded up to a multiple of the last."""


def among_spellings(
    ctx: Context,
    column: EncryptedExpr,
    index: HashedTerms,
    operand: BindValues,
    spellings: Callable[[list[Any]], list[str | None]],
) -> Expression:
    """Holds where a column's term is that of one of the `spellings` of the operand's values."""
    term, within = column.term(index), column.ring_for(index)
    has_one_spelling = ctx.database.knows_only_ascii

    def terms(values: list[Any]) -> list[Any]:
        found = index.for_search(spellings(values))
        real = [term for term in found if term is not None]
        if has_one_spelling or not real:
            return found
        decoys = index.decoys(real, _padded_size(len(real)) - len(real))
        return [*sorted(real + decoys), *[None] * (None in found)]

    # PostgreSQL limits how many parameters a statement has, so it gets one array.
    as_array, type_ = ctx.database.has_arrays, wire_type(index.is_text)

    def parameter() -> Expression:
        new = partial(
            ctx.plan.converted, operand, label=index.label, is_list=not as_array, within=within
        )
        if as_array:
            return new(lambda values: [terms(values)], ARRAY(type_, dimensions=1))
        return new(terms, type_)

    listed = ctx.plan.once(spellings, parameter)
    return Fragment("({} = ANY ({}))", term, listed) if as_array else term.in_(listed)


def _padded_size(count: int) -> int:
    return next((size for size in _SIZES if count <= size), count + -count % _SIZES[-1])
