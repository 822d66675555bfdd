"""What has to happen between a compiled statement and each execution of it.

The plan is made once, while compiling, and is cached with the statement. Values that the user
compares with a protected column are its *inputs*: they are read at execution and never sent.
The statement holds *placeholders* instead, which the plan's steps fill.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from sqlalchemy import bindparam
from sqlalchemy.sql.elements import BindParameter
from sqlalchemy.types import TypeEngine

from sqla_searchcrypt.errors import InvalidValue

T = TypeVar("T")
Row = dict[str, Any]
"""One set of parameters, by bind name."""
Step = Callable[[list[Row], Any], None]
"""Edits the rows in place, given the execution context, or None if there is none."""


class Input:
    name: str
    """Known once the whole statement is compiled."""

    def __init__(self, bind: BindParameter[Any]) -> None:
        self.bind = bind


@dataclass(frozen=True)
class Operand:
    """The value or values on one side of a comparison."""

    inputs: tuple[Input, ...]
    shape: str
    """`one` value, a `tuple` or `list` with an input for each item, or one `expanding` input."""
    convert: Callable[[list[Any]], list[Any]] = list
    """From the application's values to those that the column holds."""

    @property
    def is_list(self) -> bool:
        return self.shape in ("list", "expanding")

    def values(self, label: str, row: Row | None) -> list[Any]:
        """The values in `row`, or with None those in the statement itself."""
        found: list[Any] = [
            i.bind.effective_value if row is None else row[i.name] for i in self.inputs
        ]
        if self.shape != "expanding":
            return self.convert([tuple(found)] if self.shape == "tuple" else found)
        if isinstance(found[0], (str, bytes)) or not hasattr(found[0], "__iter__"):
            raise InvalidValue(f"{label}: in_() takes a list of values")
        return self.convert(list(found[0]))


class Plan:
    def __init__(self) -> None:
        self.inputs: list[Input] = []
        self.unsent: set[str] = set()
        self.searches: list[Step] = []
        self.writes: list[Step] = []
        self.cells: list[str] = []
        """The binds in which the writes replace plaintext with ciphertext."""
        self._placeholders = 0
        self._shared: dict[Hashable, Any] = {}

    def operand(self, binds: Sequence[BindParameter[Any]], shape: str) -> Operand:
        def register() -> Operand:
            inputs = tuple(map(Input, binds))
            self.inputs += inputs
            return Operand(inputs, shape)

        return self.once((shape, *(bind.key for bind in binds)), register)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """An expression that is used twice gets the same parameters, as GROUP BY needs."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]  # type: ignore[no-any-return]

    def fresh_name(self) -> str:
        self._placeholders += 1
        return f"sc_{self._placeholders}"

    def placeholder(
        self, type_: TypeEngine[Any], name: str | None = None, expanding: bool = False
    ) -> BindParameter[Any]:
        value: Any = [] if expanding else None
        return bindparam(name or self.fresh_name(), value, type_=type_, expanding=expanding)

    def converted(
        self,
        operand: Operand,
        convert: Callable[[list[Any]], list[Any]],
        type_: TypeEngine[Any],
        label: str,
        literal: bool = False,
    ) -> BindParameter[Any]:
        """A parameter that holds `convert(values)`; with `literal`, computed here and now."""
        if literal:
            found = convert(operand.values(label, None))
            value = found if operand.is_list else found[0]
            return bindparam(None, value, type_=type_, expanding=operand.is_list)

        def plan_step() -> BindParameter[Any]:
            target = self.placeholder(type_, expanding=operand.is_list)
            name = target.key

            def fill(rows: list[Row], context: Any) -> None:
                for row in rows:
                    found = convert(operand.values(label, row))
                    row[name] = found if operand.is_list else found[0]

            self.searches.append(fill)
            return target

        return self.once((operand, convert), plan_step)

    def run(self, rows: list[Row], context: Any) -> None:
        for step in self.searches:
            step(rows, context)
        for step in self.writes:
            step(rows, context)
        for name in self.unsent:
            for row in rows:
                del row[name]
