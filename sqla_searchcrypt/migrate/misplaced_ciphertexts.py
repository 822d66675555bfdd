"""Warns of a column that is to be encrypted, but seems to hold ciphertexts already."""

from __future__ import annotations

from collections.abc import Iterator

from sqla_searchcrypt.columns.types import Encrypted
from sqla_searchcrypt.migrate.obstacles import Obstacle, Survey
from sqla_searchcrypt.migrate.reflected import could_store
from sqla_searchcrypt.rows.ciphertexts import may_be_ciphertext, sample


def ciphertexts_under_other_keys(survey: Survey) -> Iterator[Obstacle]:
    """Warns if a column that a script is to encrypt seems to hold nothing but ciphertexts.

    Without their keys, which may be a tenant's, that cannot be proved.
    """
    table = survey.table
    for change in survey.replacements if survey.at_upgrade else ():
        stored = table.c.get(change.old.name)
        if stored is None or change.new is None or isinstance(change.old.type, Encrypted):
            continue
        if not could_store(stored, is_text=True) and not could_store(stored, is_text=False):
            continue
        values = sample(survey.connection, table.name, table.schema, stored.name)
        if values and all(map(may_be_ciphertext, values)):
            problem = "its values look like ciphertexts already"
            hint = "if they are, undo this revision, and use declare_column() in its place"
            yield Obstacle(f"{table.fullname}.{stored.name}", problem, hint, stops=False)
