"""Writes the lines of a script."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

from alembic.autogenerate import renderers
from alembic.autogenerate.api import AutogenContext
from alembic.autogenerate.render import render_op
from sqlalchemy import UniqueConstraint

from sqla_searchcrypt.columns.siblings import terms_of
from sqla_searchcrypt.columns.types import Encrypted, ExternalUUID
from sqla_searchcrypt.migrate import alembic_internals
from sqla_searchcrypt.migrate.autogenerate.constraint_ops import declared_name
from sqla_searchcrypt.migrate.autogenerate.declarations import Code, Renderer
from sqla_searchcrypt.migrate.autogenerate.directives import (
    Batch,
    Directive,
    EncryptedColumn,
    Refusal,
    Verbatim,
)
from sqla_searchcrypt.migrate.autogenerate.type_decorators import script_comments
from sqla_searchcrypt.migrate.stopping import stopping
from sqla_searchcrypt.sql.compat.schema import DescriptiveUniqueConstraint
from sqla_searchcrypt.sql_words import escaped, undoubled

_LINE_LENGTH = 96


@renderers.dispatch_for(Directive)
def _directive(context: AutogenContext, directive: Directive) -> list[str]:
    call = directive.forward
    if call is None:
        return []
    if isinstance(call, Refusal):
        return [f"raise NotImplementedError({call.reason!r})"]
    context.imports.add("from sqla_searchcrypt.migrate import operations as searchcrypt")
    with stopping(), _exact_sql(context):
        arguments = Renderer(context).arguments(call.args, call.keywords)
    line = f"searchcrypt.{call.function}({', '.join(arguments)})"
    if len(line) > _LINE_LENGTH:
        line = f"searchcrypt.{call.function}(\n{''.join(f'    {a},{chr(10)}' for a in arguments)})"
    return [*script_comments(call), line]


@renderers.dispatch_for(Verbatim)
def _verbatim(context: AutogenContext, verbatim: Verbatim) -> list[str]:
    return [line for operation in verbatim.forward for line in render_op(context, operation)]


def _exact_sql(context: AutogenContext) -> AbstractContextManager[None]:
    """Keeps the SQL in a script from being escaped for the driver twice.

    Otherwise `'19%'` would come back as `'19%%'`, and `' :x'` as a parameter.
    """

    def mend(sql: str, is_index: bool) -> str:
        sql = undoubled(sql, context.dialect)
        return sql if is_index else escaped(sql)

    return alembic_internals.mending_sql(context, mend)


@renderers.dispatch_for(Batch)
def _batch(context: AutogenContext, batch: Batch) -> list[str]:
    keywords: dict[str, Any] = {"schema": batch.schema} if batch.schema else {}
    arguments = ", ".join(Renderer(context).arguments([batch.table_name], keywords))
    prefix = context.opts.get("alembic_module_prefix") or ""
    with alembic_internals.rendering_batch(context), _exact_sql(context):
        body = [line for op in batch.ops for line in render_op(context, op)]
    # The empty line ends the block.
    return [f"with {prefix}batch_alter_table({arguments}) as batch_op:", *body, ""]


def install_render_item(context: AutogenContext) -> None:
    """Has Alembic's own operations render this package's types, ahead of env.py's `render_item`."""
    theirs = context.opts.get("render_item")

    def render_item(kind: str, item: Any, context: AutogenContext) -> Any:
        with stopping():
            ours = _item(kind, item, context)
        return theirs(kind, item, context) if ours is False and theirs else ours

    context.opts["render_item"] = render_item


def _item(kind: str, item: Any, context: AutogenContext) -> Any:
    """Renders one item. The result False leaves it to Alembic, and None leaves it out."""
    renderer = Renderer(context)
    if kind == "type" and isinstance(item, ExternalUUID):
        return renderer.render(item)
    if kind == "column" and isinstance(item.type, Encrypted):
        indexes = item.type.searchable.indexes
        return renderer.render(
            EncryptedColumn(item.name, item.type, indexes, item.nullable, item.comment)
        )
    if kind == "column" and terms_of(item):
        return None
    if isinstance(item, DescriptiveUniqueConstraint):
        return None
    if kind == "unique" and any(map(terms_of, item.columns)):
        return _unique(item, context)
    return False


def _unique(constraint: UniqueConstraint, context: AutogenContext) -> str | None:
    """Renders a new table's unique constraint by its encrypted columns, not their siblings."""
    names = [declared_name(column) for column in constraint.columns]
    if None in names:
        return None
    keywords = {
        option: value
        for option in ("deferrable", "initially")
        if (value := getattr(constraint, option)) is not None
    } | {option: value for option, value in constraint.dialect_kwargs.items() if value is not None}
    if isinstance(constraint.name, str):
        prefix = context.opts.get("alembic_module_prefix") or ""
        keywords["name"] = Code(f"{prefix}f({str(constraint.name)!r})")
    arguments = ", ".join(Renderer(context).arguments(names, keywords))
    return f"{context.opts.get('sqlalchemy_module_prefix') or ''}UniqueConstraint({arguments})"
