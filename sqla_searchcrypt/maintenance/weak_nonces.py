"""Notices the rows of a NoncedUUID that were never given a random nonce."""

from __future__ import annotations

import logging
from collections import Counter

from sqlalchemy import Connection

from sqla_searchcrypt.maintenance.findings import counted
from sqla_searchcrypt.maintenance.inventory import Protected
from sqla_searchcrypt.rows import both_ends
from sqla_searchcrypt.sql.types.id_pairs import nonced_ids

# A migration leaves them in the oldest rows, and another program in the newest.
_SAMPLE = 2000

_log = logging.getLogger(__name__)


def warn_of_weak_nonces(connection: Connection, model: Protected) -> None:
    """Only a warning, since the UUIDs work, and may be published."""
    table = model.table
    for column in table.c if table.primary_key else ():
        if column.name not in model.ids or not (ids := nonced_ids(column)):
            continue
        sample = both_ends(connection, table, reads=[column.name], rows=_SAMPLE).rows
        weak = sum(rows for (nonce,), rows in Counter(sample).items() if rows > 1 or not nonce)
        if weak:
            schema = f", schema={table.schema!r}" if table.schema else ""
            _log.warning(
                "%s: the nonce is NULL, 0 or shared in at least %s, so their UUIDs %s; a revision"
                " with searchcrypt.fill_nonces(%r, %r%s) gives them new UUIDs",
                model.label(column.name),
                counted(weak, "row"),
                f"are missing or {'show their ids' if ids.scheme == 'uuid8' else 'not random'}",
                table.name,
                column.name,
                schema,
            )
