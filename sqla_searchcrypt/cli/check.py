"""Defines the `check` command, which compares a database with the models."""

from __future__ import annotations

from typing import Any

import click
from sqlalchemy import Connection

from sqla_searchcrypt.cli import options
from sqla_searchcrypt.cli.database import with_connection
from sqla_searchcrypt.cli.error_lines import NEEDS_ATTENTION, WELL
from sqla_searchcrypt.cli.models import load_keys, load_models
from sqla_searchcrypt.maintenance.checking import check_table, misplaced_stores
from sqla_searchcrypt.maintenance.findings import counted
from sqla_searchcrypt.maintenance.inventory import in_schemas
from sqla_searchcrypt.rows import Part
from sqla_searchcrypt.rows.stored import Key


@click.command()
@options.rows()
@options.key_file
@options.part
@click.option("--repair", is_flag=True, help="Rewrite the terms that are missing or stale.")
def check(
    url: str,
    models: tuple[str, ...],
    schemas: tuple[str, ...],
    tables: tuple[str, ...],
    where: Any,
    key_file: str | None,
    part: Part | None,
    repair: bool,
) -> int:
    """Check the keys, the schema and every row against the models."""
    chosen = load_models(models, tables)
    load_keys(key_file, chosen)

    def work(connection: Connection) -> int:
        misplaced = misplaced_stores(connection, schemas)
        for problem in misplaced:
            click.echo(str(problem))
        problems, rows, visited = len(misplaced), 0, 0
        for model in in_schemas(connection, chosen, schemas):
            visited += 1
            checked = check_table(connection, model, where=where, part=part, repair=repair)
            rows += checked.rows
            problems += len(checked.problems)
            if checked.repaired:
                click.echo(f"{model.name}: repaired {counted(checked.repaired, 'row')}")
            for note in checked.notes:
                click.echo(note)
            for problem in checked.problems:
                click.echo(str(problem))
                if problem.rows:
                    click.echo(f"  first by primary key: {', '.join(map(_shown, problem.rows))}")
        found = counted(problems, "problem") if problems else "no problems"
        click.echo(f"Checked {counted(rows, 'row')} in {counted(visited, 'table')}: {found}.")
        return NEEDS_ATTENTION if problems else WELL

    return with_connection(url, schemas, work)


def _shown(key: Key) -> str:
    parts = [repr(part) if isinstance(part, (str, bytes)) else str(part) for part in key]
    return parts[0] if len(parts) == 1 else f"({', '.join(parts)})"
