"""Defines the `keygen`, `rotate` and `key-usage` commands."""

from __future__ import annotations

from functools import partial
from typing import Any

import click
from sqlalchemy import Connection

from sqla_searchcrypt.cli import options
from sqla_searchcrypt.cli.database import with_connection
from sqla_searchcrypt.cli.error_lines import NEEDS_ATTENTION, WELL
from sqla_searchcrypt.cli.models import load_keys, load_models
from sqla_searchcrypt.keys import active_keyring, generate_key
from sqla_searchcrypt.keys.active import configured_keyring
from sqla_searchcrypt.keys.parsing import MAX_KEY_ID
from sqla_searchcrypt.maintenance.findings import counted
from sqla_searchcrypt.maintenance.inventory import in_schemas
from sqla_searchcrypt.maintenance.key_usage import find_key_usage
from sqla_searchcrypt.maintenance.rotation import (
    rotate_table,
    rotating,
    rotation_order,
    verify_primary_key,
)
from sqla_searchcrypt.rows import Part
from sqla_searchcrypt.rows.writing import warn_of_triggers
from sqla_searchcrypt.store.key_store import configured_store


@click.command()
def keygen() -> None:
    """Print a new master key.

    It opens nothing that is encrypted already, so it is no cure for a key that is lost.
    """
    click.echo(generate_key())


@click.command()
@options.rows()
@options.key_file
@options.part
def rotate(
    url: str,
    models: tuple[str, ...],
    schemas: tuple[str, ...],
    tables: tuple[str, ...],
    where: Any,
    key_file: str | None,
    part: Part | None,
) -> int:
    """Re-encrypt values under the primary key.

    The application can keep running. It is safe to stop this and run it again. Without
    --table and --where, it also wraps the keys of the key store again.
    """
    chosen = load_models(models, tables)
    load_keys(key_file, chosen)
    encrypted = [model for model in chosen if rotating(model)]

    def work(connection: Connection) -> int:
        ordered = rotation_order(connection, encrypted, schemas[0] if schemas else None)
        for model in in_schemas(connection, ordered, schemas):
            verify_primary_key(connection, model, where)
            warn_of_triggers(connection, model.table, [field.column for field in rotating(model)])
        status = WELL
        for model in in_schemas(connection, ordered, schemas):
            done = rotate_table(connection, model, where=where, part=part)
            is_owned = any(field.owner for field in rotating(model))
            key = "their rings' primary keys" if is_owned else f"key {active_keyring().primary}"
            click.echo(
                f"{model.name}: re-encrypted {done.written:,} of"
                f" {counted(done.read, 'row')} under {key}"
            )
            for column, count in done.unreadable.items():
                status = NEEDS_ATTENTION
                click.echo(
                    f"{model.label(column)}: left {counted(count, 'value')} that cannot be read;"
                    " `searchcrypt check` names the rows"
                )
        return status

    status = with_connection(url, schemas, work)
    if (store := configured_store()) and not tables and where is None:
        rewrapped, unreadable = store._rewrap()
        primary = configured_keyring().primary
        click.echo(f"The key store: wrapped {counted(rewrapped, 'key')} again under key {primary}")
        if unreadable:
            status = NEEDS_ATTENTION
            click.echo(f"The key store: left {counted(unreadable, 'key')} that cannot be unwrapped")
    return status


@click.command("key-usage")
@click.argument("key_id", type=click.IntRange(1, MAX_KEY_ID), required=False)
@options.rows()
@options.key_file
def key_usage(
    key_id: int | None,
    url: str,
    models: tuple[str, ...],
    schemas: tuple[str, ...],
    tables: tuple[str, ...],
    where: Any,
    key_file: str | None,
) -> int:
    """Say what each key is still needed for.

    With KEY_ID, the exit status is 0 only if that key is not needed. Every schema is read.
    --schema, --table and --where say which rows must decrypt; the others count if they do.
    """
    every, chosen = load_models(models, ()), load_models(models, tables)
    load_keys(key_file)
    find = partial(find_key_usage, models=every, selected=chosen, schemas=schemas, where=where)
    usage = with_connection(url, schemas, find)
    ring = active_keyring()
    for shown in (
        [key_id] if key_id else sorted({*ring.ids, *ring.retired, *usage.uses, *usage.ids})
    ):
        if uses := usage.uses.get(shown, []) + usage.ids.get(shown, []):
            click.echo("\n  ".join([f"Key {shown} is needed for:", *uses]))
            if shown not in usage.uses and shown in ring.ids:
                click.echo(f"Only ids use it, so `searchcrypt retire {shown}` can take it out.")
        elif usage.unexplained:
            click.echo(f"Key {shown} may be needed.")
        elif shown in usage.owners:
            click.echo(f"Key {shown} of the process's ring is not needed by this database.")
        else:
            click.echo(
                f"Key {shown} is not needed by this database. Older backups may still need it."
            )
        if shown in ring.retired:
            click.echo(f"It is retired. Keep the ring's entries for its ids, `{shown}@...`.")
        if siblings := usage.leftovers.get(shown):
            click.echo(leftovers_note(shown, siblings))
    for shown, uses in sorted(usage.owners.items()):
        if key_id in (None, shown):
            click.echo("\n  ".join([f"Key {shown} of the owners' own rings is needed for:", *uses]))
    for note in usage.notes:
        click.echo(note)
    if usage.unexplained:
        click.echo("\n  ".join(["Not accounted for:", *usage.unexplained]))
    is_needed = key_id in usage.uses or key_id in usage.ids or key_id in usage.owners
    return NEEDS_ATTENTION if usage.unexplained or is_needed else WELL


def leftovers_note(key_id: int, siblings: list[str]) -> str:
    return (
        f"Terms under key {key_id} remain in {', '.join(siblings)}. To drop them, deploy"
        " set_index_key() without moving_from=, and then generate a migration and run it."
    )
