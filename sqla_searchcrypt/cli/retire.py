"""Defines the `retire` command, which takes a master key out of the ring."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

import click

from sqla_searchcrypt.cli import options
from sqla_searchcrypt.cli.database import with_connection
from sqla_searchcrypt.cli.error_lines import NEEDS_ATTENTION, WELL
from sqla_searchcrypt.cli.key_commands import leftovers_note
from sqla_searchcrypt.cli.models import load_keys, load_models
from sqla_searchcrypt.keys import active_keyring
from sqla_searchcrypt.keys.id_entries import IdColumn
from sqla_searchcrypt.keys.parsing import MAX_KEY_ID
from sqla_searchcrypt.keys.retiring import entries_for_ids, text_without
from sqla_searchcrypt.keys.unwrapping import UnwrappingProvider
from sqla_searchcrypt.maintenance.findings import counted
from sqla_searchcrypt.maintenance.key_usage import find_key_usage

_EXISTS = "--output names a file that exists; name a new one, since old backups need the old ring"
_HINT = (
    "Values move by `searchcrypt rotate` once a newer key is primary, with --schema for those of"
    " another schema, and indexes by set_index_key(); docs/operations.md has the steps."
)


@click.command()
@click.argument("key_id", type=click.IntRange(1, MAX_KEY_ID))
@click.option(
    "--output",
    required=True,
    metavar="PATH",
    help="A new file for the result, or - for standard output.",
)
@options.rows()
@options.key_file
def retire(
    key_id: int,
    output: str,
    url: str,
    models: tuple[str, ...],
    schemas: tuple[str, ...],
    tables: tuple[str, ...],
    where: Any,
    key_file: str | None,
) -> int:
    """Write a ring without a key, which keeps its ids working.

    In the master key's place go only the keys derived from it for ids, which decrypt no value.
    With KMS or Vault, the result is the wrapped value that replaces the key's own. Nothing is
    written while an index, the key store, or a value in any schema needs the key. --schema, --table
    and --where say which rows must decrypt; the others count if they do.
    """
    if output != "-" and os.path.lexists(output):
        raise click.ClickException(_EXISTS)
    every, chosen = load_models(models, ()), load_models(models, tables)
    load_keys(key_file)
    if key_id not in active_keyring().ids:
        raise click.ClickException(f"key {key_id} is not in the ring; give the ring that has it")
    find = partial(find_key_usage, models=every, selected=chosen, schemas=schemas, where=where)
    usage = with_connection(url, schemas, find)
    for note in usage.notes:
        _tell(note)
    if key_id in usage.uses:
        _tell(f"Key {key_id} is still needed for:", *usage.uses[key_id])
        _tell(_HINT)
    if usage.unexplained:
        _tell(f"Key {key_id} may be needed, since this is not accounted for:", *usage.unexplained)
    if key_id in usage.uses or usage.unexplained:
        return NEEDS_ATTENTION

    id_fields = (ids for model in every for ids in model.ids.values())
    columns = {IdColumn(key_id, *ids.key_name) for ids in id_fields if ids.key_id == key_id}
    _replace_key(key_id, columns, output)
    if siblings := usage.leftovers.get(key_id):
        _tell(leftovers_note(key_id, siblings))
    if usage.owners:
        _tell(
            "The owners' rings are as they were. If your function derives any of them from key"
            f" {key_id}, do not deploy this ring."
        )
    _tell(f"Keep key {key_id} offline for as long as you keep backups from before the rotation.")
    return WELL


def _replace_key(key_id: int, columns: set[IdColumn], output: str) -> None:
    ring = active_keyring()
    provider = ring._source
    name = type(provider).__name__
    if not isinstance(provider, UnwrappingProvider):
        _write(text_without(ring, key_id, columns), output)
        _tell(f"Wrote a ring without key {key_id}. Deploy it in place of the present one.")
    elif columns:
        _write(provider._wrap(key_id, entries_for_ids(ring, columns)), output)
        _tell(f"Wrote a wrapped value. Give it to {name} in place of key {key_id}'s.")
    else:
        _tell(f"No ids use key {key_id}, so nothing was written. Take it out of {name}.")
    if columns:
        names = (f"{of.table}.{of.column}" for of in sorted(columns))
        _tell(f"It keeps the ids of {counted(len(columns), 'column')}, and of no others:", *names)


def _write(text: str, output: str) -> None:
    if output == "-":
        click.echo(text)
        return
    try:
        with open(output, "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(f"{text}\n")
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise click.ClickException(f"cannot write to --output: {error.strerror}") from None


def _tell(heading: str, *items: str) -> None:
    click.echo("\n  ".join([heading, *items]), err=True)
