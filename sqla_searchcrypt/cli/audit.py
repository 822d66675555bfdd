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
from sqla_searchcrypt.maintenance.audit.buckets import BlindAudit
from sqla_searchcrypt.maintenance.audit.exposure import RangeAudit
from sqla_searchcrypt.maintenance.audit.targets import declared_targets, discovered_targets


@click.command()
@options.rows(models_required=False)
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of tables.")
def audit(
    url: str, models: tuple[str, ...], tables: tuple[str, ...], where: Any, as_json: bool
) -> None:
    """Measure what the indexes in a stolen dump give away.

    It needs no key. Without --models, it finds the indexes in the database.
    """
    chosen = load_models(models, tables) if models else None

    def work(connection: Connection) -> auditing.Audit:
        if chosen is not None:
            return auditing.audit(connection, list(declared_targets(chosen)), where)
        found = list(discovered_targets(connection))
        require_known(tables, [target.column.table.name for target in found])
        selected = [target for target in found if not tables or target.column.table.name in tables]
        return auditing.audit(connection, selected, where)

    report = with_connection(url, work)
    if as_json:
        click.echo(json.dumps(asdict(report), indent=2))
        return
    headings: tuple[str, ...]
    if report.blind:
        headings = ("blind index", "bits", "rows", "terms", "C", "joint C", "sqrt(R)", "verdict")
        print_table(headings, list(map(_blind_row, report.blind)), align="<>>>>>><")
        click.echo()
    if report.range:
        headings = (
            "range index",
            "bits",
            "rows",
            "terms",
            "varying",
            "exposed",
            "most",
            "carry",
            "verdict",
        )
        print_table(headings, list(map(_range_row, report.range)), align="<>>>>>>><")
        click.echo()
    entries: list[BlindAudit | RangeAudit] = [*report.blind, *report.range]
    for entry in entries:
        if entry.advice:
            click.echo(f"{entry.index}: {entry.advice}")
    if not entries:
        click.echo("No blind or range index was found.")


def _blind_row(entry: BlindAudit) -> list[str]:
    figures = (entry.coincidences, entry.joint_coincidences, math.sqrt(entry.rows))
    return _row(entry, figures)


def _range_row(entry: RangeAudit) -> list[str]:
    exposed = (entry.mean_exposed_bits, entry.max_exposed_bits, entry.mean_carry_bits)
    return _row(entry, (entry.varying_bits, *exposed))


def _row(entry: BlindAudit | RangeAudit, figures: tuple[float, ...]) -> list[str]:
    counts = (entry.bits, entry.rows, entry.distinct_terms)
    return [entry.index, *map(figure, (*counts, *figures)), entry.verdict]
