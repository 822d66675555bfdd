"""The private names of SQLAlchemy that this folder uses, checked when the first column is declared.

Were one renamed, an override would no longer be called, or an edit would set an attribute that
nothing reads. Either would go unnoticed, and cost an order, a lock or a tenant check.
"""

from __future__ import annotations

from collections.abc import Iterator
from types import CodeType
from typing import Any

import sqlalchemy as sa
from sqlalchemy.engine.default import DefaultExecutionContext
from sqlalchemy.orm import Query, QueryableAttribute, QueryContext
from sqlalchemy.sql import coercions, dml, elements, lambdas, selectable
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.schema import ColumnCollectionMixin

from sqla_searchcrypt.errors import SearchCryptError
from sqla_searchcrypt.sql.compat import signatures

_IS_2_0 = sa.__version__.startswith("2.0.")


def needed() -> dict[Any, str]:
    """By owner, which must have each name or, for an attribute, use it in one of its methods."""
    from sqlalchemy.dialects.mysql.base import MySQLDialect
    from sqlalchemy.dialects.mysql.dml import OnDuplicateClause
    from sqlalchemy.dialects.sqlite.base import SQLiteCompiler, SQLiteDialect
    from sqlalchemy.ext.mutable import Mutable

    extensions = "_post_body_clause _post_criteria_clause _post_select_clause _pre_columns_clause"
    return {
        SQLCompiler: "_add_to_result_map _cache_key_bind_match _compose_select_body"
        " _generate_delimited_and_list _global_attributes _label_select_column"
        " _loose_column_name_matching"
        " _numeric_binds _numeric_binds_identifier_char _ordered_columns _process_numeric"
        " _process_positional _render_postcompile _result_columns"
        " _setup_select_stack _textual_ordered_columns _truncate_bindparam _truncated_identifier"
        " bindparam_string delete_table_clause get_select_precolumns group_by_clause"
        " order_by_clause returning_clause update_tables_clause",
        MySQLDialect: "_requires_alias_for_on_duplicate_key",
        OnDuplicateClause: "_parameter_ordering",
        SQLiteCompiler: "_on_conflict_target",
        SQLiteDialect: "_json_deserializer _json_serializer",
        DefaultExecutionContext: "_init_compiled _process_execute_defaults _setup_result_proxy"
        " _insertmanyvalues_rows _is_explicit_returning _is_server_side create_cursor"
        " create_server_side_cursor",
        sa.Connection: "_autobegin _echo _execute_context _handle_dbapi_exception",
        sa.CursorResult: "_fetchall_impl _fetchiter_impl _fetchmany_impl _fetchone_impl _yield_per",
        sa.Select: "_all_selected_columns _compile_state_factory _distinct _distinct_on"
        " _fetch_clause _fetch_clause_options _for_update_arg _from_obj"
        " _setup_joins _group_by_clauses"
        " _has_row_limiting_clause _having_criteria _limit_clause _offset_clause _order_by_clauses"
        " _prefixes _statement_hints _suffixes"
        f" _where_criteria {'' if _IS_2_0 else extensions}",
        selectable.SelectState: "_label_resolve_dict",
        sa.Insert: "_multi_values _post_values_clause _return_defaults _select_names"
        " _return_defaults_columns _sort_by_parameter_order _values",
        sa.Update: "_hints _independent_ctes"
        + (" _ordered_values" if _IS_2_0 else " _maintain_values_ordering _post_criteria_clause"),
        dml.UpdateDMLState: "_extra_froms",
        dml.DMLState: "_dict_parameters _multi_parameters _no_parameters"
        + " _ordered_values" * _IS_2_0,
        sa.ColumnClause: "_alt_names _annotations _anon_name_label _clone _cloned_set _from_objects"
        " _expression_label _is_implicitly_boolean _label _make_proxy _omit_from_statements"
        " _traverse_internals _propagate_attrs _proxies _reset_memoizations _selectable _tq_label",
        sa.BindParameter: "_is_crud",
        sa.Column: "_copy _set_parent _set_parent_with_dispatch _set_type _setup_on_memoized_fks",
        sa.Constraint: "_create_rule _type_bound",
        sa.Table: "_creation_order",
        sa.Index: "_table_bound_expressions",
        ColumnCollectionMixin: "_column_flag _columns",
        sa.types.TypeEngine: "_cached_bind_processor _cached_custom_processor _has_bind_expression"
        " _has_column_expression"
        " _isnull _static_cache_key _type_affinity _variant_mapping _with_collation",
        lambdas.LambdaElement: "_resolved",
        QueryContext.default_load_options: "_lazy_loaded_from _refresh_state",
        QueryableAttribute: "_bulk_update_tuples",
        Query: "_sa_orm_load_options",
        Mutable: "_ext_mutable_orig_type",
        coercions: "_is_literal",
        elements: "_label_reference _textual_label_reference _truncated_label",
    }


def require(hooks: type = object) -> None:
    """`hooks` is the class that overrides the compiler's `visit_` methods."""
    missing = []
    for owner, listed in needed().items():
        if lacking := set(listed.split()) - set(dir(owner)):
            lacking -= set(_used_by(owner))
        missing += [f"{owner.__name__}.{name}" for name in sorted(lacking)]
    if missing:
        raise SearchCryptError(
            f"SQLAlchemy {sa.__version__} lacks {', '.join(missing)}, without which statements on"
            " encrypted columns are not safe; install a release of SQLAlchemy 2.0 or 2.1"
        )
    if changed := list(signatures.changed(hooks)):
        raise SearchCryptError(
            f"SQLAlchemy {sa.__version__} has changed the parameters of {', '.join(changed)}, so"
            " statements on encrypted columns are not safe; install an earlier release"
        )


def _used_by(owner: Any) -> Iterator[object]:
    for base in getattr(owner, "__mro__", ()):
        for member in vars(base).values():
            function = getattr(member, "__func__", None) or getattr(member, "fget", member)
            yield from _words(getattr(function, "__code__", None))


def _words(code: object) -> Iterator[object]:
    if isinstance(code, CodeType):
        yield from (*code.co_names, *code.co_varnames, *code.co_consts)
        for constant in code.co_consts:
            yield from _words(constant)
