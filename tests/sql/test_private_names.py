"""SQLAlchemy's private names are used in two folders, and checked before they are relied on."""

import ast
import re
from pathlib import Path

import pytest
from sqlalchemy import CursorResult
from sqlalchemy.engine.default import DefaultExecutionContext
from sqlalchemy.sql.compiler import SQLCompiler

import sqla_searchcrypt
from sqla_searchcrypt import SearchCryptError
from sqla_searchcrypt.sql.compat import names, signatures
from sqla_searchcrypt.sql.hooks import execution_hooks, result_hooks
from sqla_searchcrypt.sql.hooks.guard import Guard

PACKAGE = Path(sqla_searchcrypt.__file__).parent
ALLOWED = {path for name in ("compat", "hooks") for path in (PACKAGE / "sql" / name).glob("*.py")}
CHECKED = {name for listed in names.needed().values() for name in listed.split()}
# Of one series of SQLAlchemy or one dialect alone, and read with a default.
OPTIONAL = {
    "_maintain_values_ordering",
    "_ordered_values",
    "_native_inet_types",
    "_pre_columns_clause",
} | {f"_post_{place}_clause" for place in ("body", "criteria", "select")}


def nodes(paths):
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]


def is_private(name):
    return isinstance(name, str) and re.fullmatch(r"_[a-z]\w+", name)


def is_on_self(node):
    return isinstance(node.value, ast.Name) and node.value.id == "self"


def test_each_private_name_in_the_folder_is_checked():
    found = nodes(ALLOWED)
    used = {n.attr for n in found if isinstance(n, ast.Attribute) and not is_on_self(n)}
    used |= {n.arg for n in found if isinstance(n, ast.keyword)}
    used |= {n.value for n in found if isinstance(n, ast.Constant)}
    ours = {"_ctx", "_plaintext", "_replace", "_secrets", "_strategy", "_is_explained"}
    ours |= {"_distinct_on_terms", "_has_where", "_plan_select", "_select"}
    ours |= {"_compile", "_read", "_read_in_batches"}
    ours |= {"_encrypted"}  # the suffix of a staged column
    assert set(filter(is_private, used)) - ours - OPTIONAL <= CHECKED


def test_no_other_folder_uses_one():
    others = [path for path in PACKAGE.rglob("*.py") if path not in ALLOWED]
    found = nodes(others)
    used = {n.attr for n in found if isinstance(n, ast.Attribute) and not is_on_self(n)}
    used |= {n.name for n in found if isinstance(n, ast.FunctionDef) and n.col_offset}
    assert not set(filter(is_private, used)) & CHECKED - {"_resolved", "_values"}  # ours too


def test_a_renamed_method_is_refused(monkeypatch):
    names.require()
    monkeypatch.setattr(names, "needed", lambda: {SQLCompiler: "order_by_clause _sort_clause"})
    with pytest.raises(SearchCryptError, match=r"lacks SQLCompiler._sort_clause, without"):
        names.require()


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("update_tables_clause", lambda self, from_table, update_stmt, extra_froms, **kw: ""),
        ("order_by_clause", lambda self, select, added, **kw: ""),
        ("render_literal_value", lambda self, value: ""),
        ("visit_binary", lambda self, binary, added, **kw: ""),
    ],
)
def test_a_changed_signature_is_refused(monkeypatch, name, method):
    names.require(Guard)
    monkeypatch.setattr(SQLCompiler, name, method)
    with pytest.raises(SearchCryptError, match=f"changed the parameters of SQLCompiler.{name},"):
        names.require(Guard)


@pytest.mark.parametrize(
    ("owner", "classes"),
    [
        (SQLCompiler, Guard.__mro__),
        (DefaultExecutionContext, [execution_hooks.PlannedContext]),
        (CursorResult, [result_hooks.ProtectedResult]),
    ],
)
def test_each_override_has_its_signature_checked(owner, classes):
    ours = {name for one in classes for name in vars(one) if not name.startswith(("__", "visit_"))}
    overridden = {name for name in ours if callable(getattr(owner, name, None))}
    assert overridden
    assert overridden <= signatures.expected()[owner].keys()
