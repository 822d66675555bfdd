"""Values that a statement gives in Python. They are read at each execution, and never sent."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from sqlalchemy.sql.elements import BindParameter

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.field import located

Row = dict[str, Any]
"""One set of parameters, by bind name."""


class Input:
    name: str
    """Known once the whole statement is compiled."""

    def __init__(self, bind: BindParameter[Any]) -> None:
        self.bind = bind

    def value(self, row: Row | None) -> Any:
        """Returns the parameter's value in `row`, or with None the one in the statement itself."""
        return self.bind.effective_value if row is None else row[self.name]


@dataclass(frozen=True)
class Value:
    """A bind, a constant, or something that is computed from those alone."""

    key: Hashable
    """Equal for expressions that are written the same."""
    get: Callable[[Row | None], Any]
    inputs: tuple[Input, ...] = ()


@dataclass(frozen=True)
class BindValues:
    """The value or values on one side of a comparison."""

    parts: Sequence[Value]
    shape: Literal["one", "tuple", "list", "expanding"]
    """A `tuple` or `list` has a part for each item, and `expanding` one part that is a list."""
    convert: Callable[[list[Any]], list[Any]] = list
    """From the application's values to those that the column holds."""

    @property
    def key(self) -> Hashable:
        return self.shape, *(part.key for part in self.parts)

    @property
    def inputs(self) -> list[Input]:
        return [source for part in self.parts for source in part.inputs]

    @property
    def is_list(self) -> bool:
        return self.shape in ("list", "expanding")

    def values(self, label: str, row: Row | None) -> list[Any]:
        try:
            found = [part.get(row) for part in self.parts]
        except InvalidValue as error:
            raise (error if str(error).startswith(label) else located(error, label)) from None
        if self.shape != "expanding":
            return self.convert([tuple(found)] if self.shape == "tuple" else found)
        if isinstance(found[0], (str, bytes)) or not hasattr(found[0], "__iter__"):
            raise InvalidValue(f"{label}: in_() takes a list of values")
        return self.convert(list(found[0]))
