"""Gathers what is wrong with a table's declarations, so that one error can tell it all."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from sqla_searchcrypt.errors import SchemaError


class _Several(SchemaError):
    def __str__(self) -> str:
        return "\n- ".join([f"{len(self.args)} declarations cannot work:", *self.args])


class Problems:
    def __init__(self) -> None:
        self.messages: list[str] = []

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Records a SchemaError that the block raises, and goes on after the block."""
        try:
            yield
        except SchemaError as error:
            self.note(error)

    def note(self, error: SchemaError) -> None:
        self.messages += error.args if isinstance(error, _Several) else [str(error)]

    def report(self, label: str = "") -> None:
        """Raises one error for all the recorded problems.

        `label` names the column in each message.
        """
        messages = [f"{label}: {m}" if label else m for m in dict.fromkeys(self.messages)]
        if messages:
            raise (SchemaError if len(messages) == 1 else _Several)(*messages)
