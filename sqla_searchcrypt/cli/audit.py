"""Defines the `audit` command, which measures what a stolen dump gives away."""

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
from sqla_searchcrypt.maintenance.audit.lengths import LengthAudit, declared_cells, discovered_cells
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
    """Measure what the indexes and lengths in a stolen dump give away.

    It needs no key. Without --models, it finds the columns in the database.
    """
    chosen = load_models(models, tables) if models else None

    def work(connection: Connection) -> auditing.Audit:
        if chosen is not None:
            declared = list(declared_targets(in_schemas(connection, chosen, schemas)))
            cells = list(declared_cells(in_schemas(connection, chosen, schemas)))
            return auditing.audit(connection, declared, cells, where)
        found = [t for schema in schemas or [None] for t in discovered_targets(connection, schema)]
        cells = [c for schema in schemas or [None] for c in discovered_cells(connection, schema)]
        names = [t.column.table.name for t in found] + [c.column.table.name for c in cells]
        require_known(tables, names)
        found = [t for t in found if t.column.table.name in (tables or names)]
        cells = [c for c in cells if c.column.table.name in (tables or names)]
        return auditing.audit(connection, found, cells, where)

    report = with_connection(url, schemas, work)
    if as_json:
        click.echo(json.dumps(asdict(report), indent=2))
        return
    _print("blind", ("C", "joint C", "sqrt(R)"), list(map(_blind_row, report.blind)))
    _print("range", ("varying", "exposed", "most", "carry"), list(map(_range_row, report.range)))
    _print("text", ("set", "trigrams", "chance"), list(map(_text_row, report.text)))
    if report.length:
        headings = ("column", "bits", "rows", "lengths", "rarest", "verdict")
        print_table(headings, list(map(_length_row, report.length)), align="<>>>><")
        click.echo()
    entries: list[Entry | LengthAudit] = [*report.blind, *report.range, *report.text]
    entries += report.length
    for entry in entries:
        if entry.advice:
            click.echo(f"{entry.index}: {entry.advice}")
    if not (report.blind or report.range or report.text):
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


def _length_row(entry: LengthAudit) -> list[str]:
    figures = (entry.bits, entry.rows, entry.lengths, entry.rarest)
    return [entry.index, *map(figure, figures), entry.verdict]


def _row(entry: Entry, *figures: float) -> list[str]:
    counts = (entry.bits, entry.rows, entry.distinct_terms)
    return [entry.index, *map(figure, (*counts, *figures)), entry.verdict]
