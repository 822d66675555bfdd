"""What the execution option `searchcrypt_skip_unreadable` makes of cells that do not decrypt."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any

from sqla_searchcrypt.errors import DecryptionError

SKIP_OPTION = "searchcrypt_skip_unreadable"

log = logging.getLogger("sqla_searchcrypt.unreadable")


class Skip(Enum):
    """How a statement skips. It is among the evaluator's parameters, under this class."""

    CELLS = auto()
    """A read takes the cell for NULL."""
    ROWS = auto()
    """A write leaves the row out where a condition needs the cell, and otherwise fails."""


def skipping(parameters: Any) -> Skip | None:
    return None if parameters is None else parameters.get(Skip)


def read_cells(
    read: Callable[[Sequence[Any]], list[Any]], cells: Sequence[Any], parameters: Any
) -> list[Any]:
    """Returns `read(cells)`, with None for each unreadable cell if the statement skips those."""
    try:
        return read(cells)
    except DecryptionError as error:
        if skipping(parameters) is not Skip.CELLS:
            raise
        if len(cells) == 1:
            log.warning("A cell was read as None. %s", str(error))
            return [None]
    # The error does not say which cells are at fault.
    halves = cells[: len(cells) // 2], cells[len(cells) // 2 :]
    return [value for half in halves for value in read_cells(read, half, parameters)]
