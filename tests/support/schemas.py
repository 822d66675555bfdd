"""A database's schema as it tells it, with the order of each table's parts left out."""

import re

from sqlalchemy import inspect, text

_POSTGRESQL = [
    """SELECT attrelid::regclass::text, attname, format_type(atttypid, atttypmod), attnotnull,
        attcollation::regcollation::text, attstattarget, attstorage, attcompression,
        ARRAY(SELECT o FROM unnest(attoptions) o WHERE starts_with(o, 'n_distinct')),
        attacl::text, attgenerated, attidentity, pg_get_expr(adbin, adrelid),
        col_description(attrelid, attnum)
    FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
        LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'p', 'v')
        AND attnum > 0 AND NOT attisdropped""",
    """SELECT conname, pg_get_constraintdef(oid), obj_description(oid, 'pg_constraint')
    FROM pg_constraint WHERE connamespace = 'public'::regnamespace AND contype <> 'n'""",
    """SELECT pg_get_indexdef(indexrelid), indisclustered, obj_description(indexrelid, 'pg_class')
    FROM pg_index JOIN pg_class c ON c.oid = indrelid
    WHERE relnamespace = 'public'::regnamespace""",
    "SELECT pg_get_triggerdef(oid), tgenabled FROM pg_trigger WHERE NOT tgisinternal",
    "SELECT viewname, definition FROM pg_views WHERE schemaname = 'public'",
    "SELECT policyname, qual FROM pg_policies",
]
_MYSQL = [
    "SELECT trigger_name, action_statement FROM information_schema.triggers"
    " WHERE trigger_schema = database()",
    "SELECT table_name, view_definition FROM information_schema.views"
    " WHERE table_schema = database()",
]


def dump(engine):
    with engine.connect() as connection:
        if engine.dialect.name == "sqlite":
            statements = connection.scalars(text("SELECT sql FROM sqlite_master WHERE sql <> ''"))
            return sorted(part for sql in statements for part in _parts(sql) if _is_ours(sql))
        queries = _POSTGRESQL if engine.dialect.name == "postgresql" else _MYSQL
        lines = [repr(row) for query in queries for row in connection.execute(text(query))]
        for name in inspect(connection).get_table_names() if queries is _MYSQL else ():
            create = connection.exec_driver_sql(f"SHOW CREATE TABLE `{name}`").one()[1]
            lines += (f"{name} {line.strip(' ,')}" for line in create.splitlines())
        return sorted(filter(_is_ours, lines))


def _is_ours(sql):
    return "alembic_version" not in sql


def _parts(sql):
    """Cut at the outermost brackets and at the commas within them."""
    parts, depth = [""], 0
    for token in re.findall(r"'[^']*'|--[^\n]*|\w+|\S", sql):
        if token.startswith("--"):
            continue
        depth -= token == ")"
        if (depth, token) in ((0, "("), (1, ","), (0, ")")):
            parts.append("")
        else:
            parts[-1] += f" {token}"
        depth += token == "("
    return [parts[0] + ":" + part for part in parts[1:]] or parts
