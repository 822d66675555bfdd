"""Defines the `init` command, which installs a migration template."""

from __future__ import annotations

import shutil
from importlib.resources import files
from pathlib import Path

import click

_CONFIGURATION = Path("alembic.ini")


@click.command()
@click.argument("directory", type=click.Path(path_type=Path), default="migrations")
@click.option(
    "--template",
    type=click.Choice(["sync", "async", "staged"]),
    default="sync",
    show_default=True,
    help="An Alembic environment for either kind of driver, or the recipe for a live table.",
)
def init(directory: Path, template: str) -> None:
    """Install a migration template.

    DIRECTORY is `migrations` by default.
    """
    if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
        raise click.ClickException("that directory is not empty; name a new one")
    source = _templates() / template
    if template == "staged":
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(source, directory, ignore=ignored, dirs_exist_ok=True)
        click.echo(f"Start with {directory / 'README.md'}.")
        return
    if _CONFIGURATION.exists():
        raise click.ClickException(
            f"{_CONFIGURATION} exists already; an existing Alembic environment works as it is"
        )
    # Alembic is slow to import, and no other command needs it.
    from alembic import command
    from alembic.config import Config

    from sqla_searchcrypt.migrate import alembic_internals

    alembic_internals.require()
    command.init(Config(_CONFIGURATION), str(directory), template=str(source))
    click.echo(f"Set target_metadata in {_CONFIGURATION}, then see {directory / 'README'}.")


def _templates() -> Path:
    package = Path(str(files("sqla_searchcrypt")))
    in_wheel = package / "templates"
    return in_wheel if in_wheel.is_dir() else package.parent / "migrations_templates"
