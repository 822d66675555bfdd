"""Counts the candidates that one execution reads, for its DEBUG record."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from time import perf_counter

log = logging.getLogger("sqla_searchcrypt.candidates")


@dataclass
class Tally:
    """The rows of all of an execution's attempts. It exists only while `log` takes DEBUG."""

    columns: str
    unnarrowed: Iterable[str]
    read: int = 0
    kept: int = 0
    started: float = field(default_factory=perf_counter)

    def report(self) -> None:
        milliseconds = (perf_counter() - self.started) * 1000
        unnarrowed = "".join(f"; not narrowed by {condition}" for condition in self.unnarrowed)
        figures = self.read, self.kept, milliseconds
        log.debug("%s: read %d rows and kept %d in %.1f ms%s", self.columns, *figures, unnarrowed)
