"""The parameters of the methods of SQLAlchemy that this folder overrides.

An override takes them by position, so it would misread one that had been moved or added.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from sqlalchemy.engine.default import DefaultExecutionContext
from sqlalchemy.sql.compiler import SQLCompiler


def expected() -> dict[Any, dict[str, str]]:
    """Lists the leading parameters of each method, by its class. "?" stands for any name.

    No other may be required by position, unless "*" says that the override passes it on.
    """
    from sqlalchemy.dialects.sqlite.base import SQLiteCompiler

    return {
        SQLCompiler: {
            "_compose_select_body": "text select compile_state inner_columns froms byfrom"
            " toplevel kwargs",
            "_generate_delimited_and_list": "clauses",
            "_label_select_column": "select column populate_result_map asfrom column_clause_args"
            " name proxy_name fallback_label_name",
            "_process_numeric": "",
            "_process_positional": "",
            "_setup_select_stack": "select compile_state entry asfrom lateral compound_index",
            "bindparam_string": "name",
            "construct_params": "params extracted_parameters escape_names",
            "delete_table_clause": "delete_stmt from_table extra_froms",
            "get_select_precolumns": "select",
            "group_by_clause": "select",
            "order_by_clause": "select",
            "render_literal_value": "value type_",
            "returning_clause": "stmt returning_cols populate_result_map",
            "update_tables_clause": "update_stmt from_table extra_froms",
        },
        SQLiteCompiler: {"_on_conflict_target": "clause"},
        DefaultExecutionContext: {
            "_init_compiled": "dialect connection dbapi_connection execution_options compiled"
            " parameters invoked_statement extracted_parameters cache_hit",
            "_process_execute_defaults": "",
            "_setup_result_proxy": "",
            "create_cursor": "",
            "create_server_side_cursor": "",
            "handle_dbapi_exception": "e",
        },
        sa.Connection: {
            "_execute_context": "dialect constructor statement parameters execution_options",
            "_handle_dbapi_exception": "e statement parameters cursor context",
        },
        sa.CursorResult: {
            "_fetchall_impl": "",
            "_fetchiter_impl": "",
            "_fetchmany_impl": "size",
            "_fetchone_impl": "hard_close",
            "splice_horizontally": "other",
            "splice_vertically": "other",
        },
        sa.Column: {"_make_proxy": "selectable *"},
        sa.TypeDecorator: {
            "_cached_bind_processor": "dialect",
            "_set_parent_with_dispatch": "parent",
        },
    }


def changed(hooks: type) -> Iterator[str]:
    """Names each method whose parameters are not the expected ones."""
    for owner, methods in expected().items():
        for name, listed in methods.items():
            if not _fits(getattr(owner, name), listed.split()):
                yield f"{owner.__name__}.{name}"
    for name in dir(hooks):
        is_visitor = name.startswith("visit_") and hasattr(SQLCompiler, name)
        if is_visitor and not _fits(getattr(SQLCompiler, name), ["?"]):
            yield f"SQLCompiler.{name}"


def _fits(method: Any, listed: list[str]) -> bool:
    found = [p for p in inspect.signature(method).parameters.values() if p.name != "self"]
    if found and found[0].kind is found[0].VAR_POSITIONAL:
        return True  # another library's wrapper, which does not say what it takes
    leading = [name for name in listed if name != "*"]
    are_alike = (name in ("?", p.name) for name, p in zip(leading, found, strict=False))
    if len(found) < len(leading) or not all(are_alike):
        return False
    others = [] if "*" in listed else found[len(leading) :]
    return not any(p.kind is p.POSITIONAL_OR_KEYWORD and p.default is p.empty for p in others)
