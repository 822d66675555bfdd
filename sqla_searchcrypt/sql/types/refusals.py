"""The wording of refusals: the column, the operation and the way out."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Column
from sqlalchemy.sql import operators
from sqlalchemy.sql.compiler import OPERATORS

from sqla_searchcrypt.errors import UnsupportedQuery
from sqla_searchcrypt.indexes.searchable import Searchable
from sqla_searchcrypt.indexes.terms import Terms

IN_PYTHON = "load the values and do it in Python"


def operation(label: str, what: object, hint: str = IN_PYTHON) -> UnsupportedQuery:
    """`what` is a phrase or one of SQLAlchemy's operators."""
    return UnsupportedQuery(f"{label} is encrypted, so {name_of(what)} cannot be used: {hint}")


def unsupported(label: str, what: object) -> UnsupportedQuery:
    """Returns the refusal of something that the evaluator cannot compute, such as a function."""
    is_function = isinstance(what, str) and what.isidentifier() and what.islower()
    return operation(label, f"{what}()" if is_function else what)


def needs_scan(label: str, what: object) -> UnsupportedQuery:
    return operation(label, what, f"add Scan() to the column, or {IN_PYTHON}")


def pinning(column: Searchable) -> str:
    """Says how to make an owned column's indexes serve."""
    assert column.field.owner
    return f"pin one {column.field.owner.kind} with `{column.field.owner.column} == …` in WHERE"


def needs_owner(column: Searchable, what: object) -> UnsupportedQuery:
    hint = f"its indexes serve one owner at a time, so {pinning(column)}, or add Scan() to it"
    return operation(column.field.label, f"{name_of(what)} across owners", hint)


def needs_order(column: Searchable, what: object) -> UnsupportedQuery:
    if column.spans_owners:
        return needs_owner(column, what)
    if column.buckets:
        hint = "its buckets serve only the ORDER BY of a SELECT with LIMIT, so add Scan() to it"
        return operation(column.field.label, what, hint)
    if column.field.codec.range_bits is None:
        return needs_equality(column, what, index=None)
    return operation(column.field.label, what, "add a RangeIndex() or Scan() to the column")


def needs_equality(column: Searchable, what: object, index: str | None) -> UnsupportedQuery:
    """`index` spells the blind index that would serve, if any would."""
    field = column.field
    if not field.codec.indexable:
        return operation(field.label, what)
    if column.spans_owners:
        return needs_owner(column, what)
    if index is None:
        return needs_scan(field.label, what)
    return operation(field.label, what, f"add a {index} or Scan() to the column")


def exact_index(column: Searchable) -> str | None:
    """Spells an index whose equal terms prove equal values, if the column can have one."""
    field = column.field
    if field.backend.name == "fips" and field.codec.python_type in (str, bytes):
        return None
    taken = any(index.equality_key for index in column.indexes)
    return 'BlindIndex("whole", bits=256)' if taken else "BlindIndex(bits=256)"


class Unclaimed(UnsupportedQuery):
    """An encrypted column or value reached the compiler, so no rule knew what to do with it."""

    def __init__(self, label: str) -> None:
        super().__init__(*operation(label, "this operation").args)
        self.label = label


class Naming:
    """If a column in this block is `Unclaimed`, names `what`, such as CAST, in the error."""

    def __init__(self, what: object) -> None:
        self.what = what

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if isinstance(error, Unclaimed):
            raise operation(error.label, self.what) from None


def id_operation(label: str, what: object) -> UnsupportedQuery:
    return UnsupportedQuery(
        f"{label} is an ExternalUUID, so {name_of(what)} would act on the internal id: compare it"
        " with UUIDs or with its foreign keys, which need no type of their own"
    )


def name_of(op: object) -> str:
    if isinstance(op, str):
        return op
    if isinstance(op, operators.custom_op):
        return f"the operator {op.opstring}"
    symbol = OPERATORS.get(op, "").strip()  # type: ignore[call-overload]
    name: str = getattr(op, "__name__", "")
    return f"the operator {symbol}" if symbol else name.removesuffix("_op").upper()


def needs_execution() -> UnsupportedQuery:
    return UnsupportedQuery(
        "this statement's parameters depend on a look-up or on defaults, so they exist only while"
        " it runs: pass the statement itself to execute()"
    )


def sent_in_clear(label: str) -> UnsupportedQuery:
    return UnsupportedQuery(
        f"{label} is encrypted, and another use of the same parameter would send its value in the"
        " clear. Only is_(None) and is_not(None) can share it: decide the rest in Python, or give"
        " that use a parameter of its own if the value is no secret"
    )


def direct_write(sibling: Column[Any]) -> UnsupportedQuery:
    return UnsupportedQuery(
        f"{sibling.table.description}.{sibling.name} holds index terms and cannot be written"
        " directly: write the encrypted column, and its terms follow"
    )


def partial_write(index: Terms) -> UnsupportedQuery:
    return UnsupportedQuery(
        f"{index.label} share the compound index {index.column}, so a statement cannot set only"
        " some of them: set them all in the same way, or use an UPDATE of their table alone"
    )


def unbound_read(label: str) -> UnsupportedQuery:
    """Raw SQL would bring the cell alone, and a stored cell must never vouch for its own row."""
    return UnsupportedQuery(
        f"{label} is bound to its row, so it cannot be read through text() or outside its table;"
        " select the column itself"
    )


def too_deep(label: str, error: BaseException) -> UnsupportedQuery | None:
    """Before 3.46, SQLite parses only about 30 nested calls, and a search adds some."""
    if not label or getattr(error, "orig", error).args != ("parser stack overflow",):
        return None
    return UnsupportedQuery(
        f"{label}: with its searches, this statement is nested too deeply for this SQLite."
        " Use SQLite 3.46 or later, or run a subquery first and pass its result as a value"
    )
