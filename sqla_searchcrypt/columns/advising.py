"""Has a column act as if it had `Scan()` and `coerce=True`, while `searchcrypt advise` runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from sqlalchemy import Column
from sqlalchemy.engine import Dialect

from sqla_searchcrypt import usage_log
from sqla_searchcrypt.columns.conversions import AsPlain
from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.field import Field
from sqla_searchcrypt.indexes.scanning import ADVISED


def advise_on(column: Column[Any], type_: Encrypted) -> None:
    """Logs a column that has just got its keys and its indexes, and has it convert values."""
    searchable = type_.searchable
    field = searchable.field
    usage_log.columns.add((field.table, field.column))
    usage_log.record(field.label, usage_log.DECLARED)
    has_tree = searchable.order or searchable.buckets or searchable.equality
    if searchable.scan is ADVISED and column.index and not has_tree:
        usage_log.record(field.label, usage_log.NEEDS, "Scan()")
        usage_log.record(field.label, usage_log.USED, "index=True")
    if not type_.coerce:
        field.conversion = _Coercing(field, type_)
        type_.set_coerce(True)
        type_.coerce = False  # A generated migration must show what is declared.


class _Coercing(AsPlain):
    """Converts as `coerce=True` does, and logs where the declared column would not have."""

    def __init__(self, field: Field, type_: Encrypted) -> None:
        super().__init__(field, type_.plain_type, coerce=False)
        self._loose = AsPlain(field, type_.plain_type, coerce=True)
        self.changes_values = True

    def written(self, values: Sequence[Any], dialect: Dialect) -> Sequence[Any]:
        return self._either(lambda by: AsPlain.written(by, values, dialect), self._codec.encode)

    def copied(self, value: Any, dialect: Dialect) -> Any:
        return self._either(lambda by: [AsPlain.copied(by, value, dialect)], self._codec.encode)[0]

    def searched(self, values: Sequence[Any], *how: Any, **named: Any) -> list[Any]:
        return self._either(
            lambda by: AsPlain.searched(by, values, *how, **named), self._codec.comparable
        )

    def _either(
        self, convert: Callable[[AsPlain], Sequence[Any]], check: Callable[[Any], object]
    ) -> list[Any]:
        def accepted(conversion: AsPlain) -> list[bool] | None:
            """Returns which values become NULL, or None if the column refuses any."""
            with suppress(InvalidValue):
                values = convert(conversion)
                for value in (value for value in values if value is not None):
                    check(value)
                return [value is None for value in values]
            return None

        loose = accepted(self._loose)
        # A process that outlives the command must not go on rounding.
        if loose is None or loose == accepted(self) or not usage_log.is_on():
            return list(convert(self))
        usage_log.record(self._label, usage_log.NEEDS, "coerce=True")
        usage_log.record(self._label, usage_log.USED, "a value that must be converted")
        return list(convert(self._loose))
