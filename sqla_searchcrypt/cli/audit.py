"""`audit`."""

from __future__ import annotations

import json
import math
from dataclasses import asdict
from typing import Any

import click
from sqlalchemy import Connection

from sqla_searchcrypt.cli import options
from sqla_searchcrypt.cli.database import with_connection
from sqla_searchcrypt.cli.models import load_models, require_known
from sqla_searchcrypt.cli.output import figure, print_table
from sqla_searchcrypt.maintenance import audit as auditing
from sqla_searchcrypt.maintenance.audit.audited import declared_targets, discovered_targets
from sqla_searchcrypt.maintenance.audit.bloom_filters import TextAudit
from sqla_searchcrypt.maintenance.audit.coincidences import BlindAudit
from sqla_searchcrypt.maintenance.audit.exposure import RangeAudit
from sqla_searchcrypt.maintenance.inventory import in_schemas

Entry = BlindAudit | RangeAudit | TextAudit


@click.command()
@options.rows(models_required=False)
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of tables.")
def audit(
    url: str,
    models: tuple[str, ...],
    schemas: tuple[str, ...],
    tables: tuple[str, ...],
    where: Any,
    as_json: bool,
) -> None:
    """Measure what the indexes in a stolen dump give away.

    It needs no key. Without --models, it finds the indexes in the database.
    """
    chosen = load_models(models, tables) if models else None

    def work(connection: Connection) -> auditing.Audit:
        if chosen is not None:
            declared = list(declared_targets(in_schemas(connection, chosen, schemas)))
            return auditing.audit(connection, declared, where)
        found = [t for schema in schemas or [None] for t in discovered_targets(connection, schema)]
        require_known(tables, [target.column.table.name for target in found])
        selected = [target for target in found if not tables or target.column.table.name in tables]
        return auditing.audit(connection, selected, where)

    report = with_connection(url, schemas, work)
    if as_json:
        click.echo(json.dumps(asdict(report), indent=2))
        return
    _print("blind", ("C", "joint C", "sqrt(R)"), list(map(_blind_row, report.blind)))
    _print("range", ("varying", "exposed", "most", "carry"), list(map(_range_row, report.range)))
    _print("text", ("set", "trigrams", "chance"), list(map(_text_row, report.text)))
    entries: list[Entry] = [*report.blind, *report.range, *report.text]
    for entry in entries:
        if entry.advice:
            click.echo(f"{entry.index}: {entry.advice}")
    if not entries:
        click.echo("No index was found.")


def _print(kind: str, figures: tuple[str, ...], rows: list[list[str]]) -> None:
    if rows:
        headings = (f"{kind} index", "bits", "rows", "terms", *figures, "verdict")
        print_table(headings, rows, align=f"<{'>' * (len(headings) - 2)}<")
        click.echo()


def _blind_row(entry: BlindAudit) -> list[str]:
    return _row(entry, entry.coincidences, entry.joint_coincidences, math.sqrt(entry.rows))


def _range_row(entry: RangeAudit) -> list[str]:
    exposed = (entry.mean_exposed_bits, entry.max_exposed_bits, entry.mean_carry_bits)
    return _row(entry, entry.varying_bits, *exposed)


def _text_row(entry: TextAudit) -> list[str]:
    return _row(entry, entry.mean_set_bits, entry.mean_trigrams, entry.mean_coincidence)


def _row(entry: Entry, *figures: float) -> list[str]:
    counts = (entry.bits, entry.rows, entry.distinct_terms)
    return [entry.index, *map(figure, (*counts, *figures)), entry.verdict]
