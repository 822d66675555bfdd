"""Defines the `erase` command, which destroys an owner's key."""

from __future__ import annotations

import click

from sqla_searchcrypt.cli import options
from sqla_searchcrypt.cli.error_lines import NEEDS_ATTENTION, WELL
from sqla_searchcrypt.cli.models import load_keys, load_models
from sqla_searchcrypt.errors import DecryptionError
from sqla_searchcrypt.maintenance.inventory import Protected
from sqla_searchcrypt.store.key_store import configured_store


@click.command()
@click.argument("kind")
@click.argument("owner_id", metavar="ID")
@options.models()
@options.key_file
def erase(kind: str, owner_id: str, models: tuple[str, ...], key_file: str | None) -> int:
    """Destroy an owner's key, and with it their values. This cannot be undone.

    It uses the KeyStore that the models' module configures. ID is read by the type of the owner's
    column. The exit status is 1 if the store did not know that owner.
    """
    owner_id = _as_stored(kind, owner_id, load_models(models, ()))
    if (store := configured_store()) is None:
        raise click.ClickException(
            "importing the models configures no key store; name a module in --models that calls"
            " configure(owners=KeyStore(...))"
        )
    if key_file is not None:
        load_keys(key_file)
    if not store.erase(kind, owner_id):
        click.echo(
            f"The store had no key for {kind} {owner_id}, and will now never make one. If that"
            " owner has encrypted values, they are not erased: check the kind, id and store."
        )
        return NEEDS_ATTENTION
    click.echo(
        f"Erased {kind} {owner_id}. Running processes may use the key for up to"
        f" {store.cache_seconds:g} seconds more, and the store's own backups still hold it."
    )
    return WELL


def _as_stored(kind: str, text: str, models: list[Protected]) -> str:
    """Spells an id as its rows do, so that a UUID in upper case names the same owner."""
    owners = (f.owner for model in models for f in model.fields if f.owner and f.owner.kind == kind)
    try:
        spellings = {str(owner.ids([text])[0]) for owner in owners}
    except DecryptionError:
        return text  # Another table may have ids of another type.
    return spellings.pop() if len(spellings) == 1 else text
