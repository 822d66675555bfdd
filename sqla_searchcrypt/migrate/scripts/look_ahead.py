"""Plans the rest of a running revision, so that it can stop before its first change.

The plan goes as far as the script's effect is plain from its text, and starts again at the next
conversion. Each operation also checks for itself, so nothing depends on how far this gets.
"""

from __future__ import annotations

import inspect
import re
import sys
from dataclasses import dataclass
from types import FrameType
from typing import Any

from sqla_searchcrypt.migrate.backends.dependent import Dependent
from sqla_searchcrypt.migrate.scripts import Call, calls_ahead, column_name, is_known

_DROP = re.compile(r"\s*DROP\s(?!.*\bCASCADE\b)[^;]*;?\s*", re.IGNORECASE | re.DOTALL)
_ADDS = re.compile(r"create_(?!primary_key)\w+|add_column|bulk_insert")
# Each with the parameter that names what goes.
_REMOVES = {
    "drop_index": "index_name",
    "drop_constraint": "constraint_name",
    "drop_table": "table_name",
    "drop_column": "column_name",
    "alter_column": "column_name",
}
# What later operations see is unlike what the database shows now.
_RENAMES = ("rename_column", "rename_table")
_MAY_BE_UNKNOWN = ("convert", "fill", "plain_type", "where")
_WITHIN_A_TABLE = ("column", "default of the column", "foreign key", "primary key")


@dataclass(frozen=True)
class Planned:
    """A call of one of this package's operations, or of `op.create_index`."""

    function: str
    arguments: dict[str, Any]
    dropped: str
    """The names that the script has given by then, in calls that drop or alter something."""
    altered: frozenset[str]
    """The tables that such calls may have changed in ways that they do not name."""
    columns: frozenset[tuple[str, str]]
    """Each table and column that Alembic's own calls have added or altered by then."""

    def goes_first(self, dependent: Dependent) -> bool:
        is_within = dependent.is_movable or dependent.kind in _WITHIN_A_TABLE
        if is_within and (dependent.owner or self.arguments["table"]) in self.altered:
            return True
        names = (dependent.name.rpartition(".")[2], dependent.owner, dependent.clause)
        patterns = (rf"(?<!\w){re.escape(name)}(?!\w)" for name in names if name)
        return any(re.search(pattern, self.dropped, re.IGNORECASE) for pattern in patterns)


class Plan:
    """The operations that a running function is sure to call, from its present line on."""

    def __init__(self, frame: FrameType) -> None:
        self.planned: list[Planned] = []
        self.last_line = sys.maxsize
        """The last line of the function that the plan covers."""
        self._dropped: list[str] = []
        self._altered: set[str] = set()
        self._columns: set[tuple[str, str]] = set()
        calls = calls_ahead(frame)
        for call in calls:
            if not (call.is_certain and (self._ours if call.is_ours else self._alembics)(call)):
                self.last_line = call.line - 1
                break
        self.last_line = self.last_line if calls else 0

    def _ours(self, call: Call) -> bool:
        """Adds a call to the plan. False if there is no telling what it does."""
        given = call.arguments
        needed = [value for name, value in given.items() if name not in _MAY_BE_UNKNOWN]
        if call.name in _RENAMES or not is_known(needed):
            return False
        self._plan(call.name, given)
        if call.name == "drop_constraint":
            self._dropped.append(given.get("sql", ""))
        return True

    def _alembics(self, call: Call) -> bool:
        """Notes what one of Alembic's calls changes. False if there is no telling."""
        name, given = call.name, call.arguments
        table = given.get("table_name", "")
        if name == "execute":
            sql = getattr(given.get("sqltext"), "text", given.get("sqltext"))
            self._dropped.append(str(sql))
            return isinstance(sql, str) and bool(_DROP.fullmatch(sql))
        if not isinstance(table, str | None) or "new_column_name" in given or "**" in given:
            return False
        if name in ("add_column", "alter_column"):
            column = column_name(given.get("column")) or given.get("column_name")
            if not isinstance(column, str):
                return False
            self._columns.add((str(table), column))
        if name in _REMOVES:
            self._dropped.append(str(given.get(_REMOVES[name])))
            if name.endswith("_column") or "naming_convention" in given:
                self._altered.add(str(table))
            return is_known(given.get(_REMOVES[name]))
        if name == "create_index" and is_known(given) and "columns" in given:
            self._plan(name, given | {"table": table, "name": given.get("index_name")})
        return bool(_ADDS.fullmatch(name))

    def _plan(self, function: str, arguments: dict[str, Any]) -> None:
        dropped, altered = "\n".join(self._dropped), frozenset(self._altered)
        self.planned.append(
            Planned(function, arguments, dropped, altered, frozenset(self._columns))
        )


def calling_script() -> FrameType | None:
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("sqla_searchcrypt."):
        frame = frame.f_back
    return frame
