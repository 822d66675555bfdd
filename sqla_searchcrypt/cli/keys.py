"""`keygen`, `rotate` and `key-usage`."""

from __future__ import annotations

from typing import Any

import click
from sqlalchemy import Connection

from sqla_searchcrypt.cli import options
from sqla_searchcrypt.cli.database import with_connection
from sqla_searchcrypt.cli.error_lines import NEEDS_ATTENTION, WELL
from sqla_searchcrypt.cli.models import load_keys, load_models
from sqla_searchcrypt.keys import active_keyring, generate_key
from sqla_searchcrypt.keys.parsing import MAX_KEY_ID
from sqla_searchcrypt.maintenance.key_usage import find_key_usage
from sqla_searchcrypt.maintenance.problems import counted
from sqla_searchcrypt.maintenance.rotation import rotate_table, verify_primary_key
from sqla_searchcrypt.rows import Part
from sqla_searchcrypt.rows.triggers import warn_of_triggers


@click.command()
def keygen() -> None:
    """Print a new master key."""
    click.echo(generate_key())


@click.command()
@options.rows()
@options.key_file
@options.part
def rotate(
    url: str,
    models: tuple[str, ...],
    tables: tuple[str, ...],
    where: Any,
    key_file: str | None,
    part: Part | None,
) -> int:
    """Re-encrypt values under the primary key.

    The application can keep running. It is safe to stop this and run it again.
    """
    encrypted = [model for model in load_models(models, tables) if model.fields]
    load_keys(key_file)

    def work(connection: Connection) -> int:
        for model in encrypted:
            verify_primary_key(connection, model, where)
            warn_of_triggers(connection, model.table, [field.column for field in model.fields])
        status = WELL
        for model in encrypted:
            done = rotate_table(connection, model, where=where, part=part)
            click.echo(
                f"{model.table.fullname}: re-encrypted {done.written:,} of"
                f" {counted(done.read, 'row')} under key {active_keyring().primary}"
            )
            for column, count in done.unreadable.items():
                status = NEEDS_ATTENTION
                click.echo(
                    f"{model.label(column)}: left {counted(count, 'value')} that cannot be read;"
                    " `searchcrypt check` names the rows"
                )
        return status

    return with_connection(url, work)


@click.command("key-usage")
@click.argument("key_id", type=click.IntRange(1, MAX_KEY_ID), required=False)
@options.rows()
@options.key_file
def key_usage(
    key_id: int | None,
    url: str,
    models: tuple[str, ...],
    tables: tuple[str, ...],
    where: Any,
    key_file: str | None,
) -> int:
    """Say what each key is still needed for.

    With KEY_ID, the exit status is 0 only if that key is not needed.
    """
    chosen = load_models(models, tables)
    load_keys(key_file)
    usage = with_connection(
        url, lambda c: find_key_usage(c, chosen, where=where, whole_database=not tables)
    )
    scope = "the selected rows" if tables or where is not None else "this database"
    for shown in [key_id] if key_id else sorted({*active_keyring().ids, *usage.uses}):
        if uses := usage.uses.get(shown):
            click.echo("\n  ".join([f"Key {shown} is needed for:", *uses]))
        elif usage.doubts:
            click.echo(f"Key {shown} may be needed.")
        else:
            click.echo(f"Key {shown} is not needed by {scope}. Older backups may still need it.")
    if usage.doubts:
        click.echo("\n  ".join(["Not accounted for:", *usage.doubts]))
    return NEEDS_ATTENTION if usage.doubts or key_id in usage.uses else WELL
