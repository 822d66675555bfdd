"""One thing in a database that depends on a column."""

from __future__ import annotations

from dataclasses import dataclass, field

INDEX, UNIQUE, CHECK = "index", "unique constraint", "CHECK constraint"
SETTING = "setting"

_DROP_IT = "drop it before this operation, as in an earlier revision"
RECREATE_HINT = f"{_DROP_IT}, and create it again after in a form that suits the new column"
DROP_HINT = f"{_DROP_IT}, or leave the column as it is"
CHANGE_HINT = "change that in an earlier revision, or leave the column as it is"


@dataclass(frozen=True)
class Dependent:
    kind: str
    name: str
    """The object's name, or an empty string if it has none."""
    column: str = field(compare=False)
    hint: str = RECREATE_HINT
    owner: str = ""
    """The table that it belongs to, if that is another."""
    problem: str = ""
    """The message to show, where "it uses the column" would not be true."""
    stops: bool = True
    by_name: bool = False
    """Whether it only names the column, and so will go on with the one that replaces it."""

    # The rest is for an index or constraint that a script can take off and put back.

    unique: bool = False
    statements: tuple[str, ...] = ()
    """The SQL that makes it again, just as it is."""
    clause: str = ""
    """The constraint's text in CREATE TABLE, where no statement can drop or add it."""
    holder: str | None = None
    """The column in whose definition that text stands."""
    is_inline: bool = False
    """Whether that is the column itself and it reads no other, so that the two go together."""
    portable: tuple[str, ...] = ()
    """The columns, or a CHECK's condition, if Alembic's own operation makes just the same."""

    @property
    def is_movable(self) -> bool:
        return bool(self.statements or self.clause)

    def __str__(self) -> str:
        owner = f" of {self.owner}" if self.owner else ""
        label = self.name or " ".join(self.clause.split())
        return " ".join(filter(None, ("the", self.kind, label))) + owner
