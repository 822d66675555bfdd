"""That the package's files import each other one way, and that its public names have examples."""

import ast
import inspect
import re
import textwrap
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import sqla_searchcrypt
from sqla_searchcrypt import transforms
from sqla_searchcrypt.migrate import operations

PACKAGE = Path(sqla_searchcrypt.__file__).parent
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sqla_searchcrypt, transforms, operations)
    for name in module.__all__
}


def import_graph(package):
    """Maps each module to those that it imports, under TYPE_CHECKING and in functions too."""
    files = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in package.rglob("*.py")
    }
    graph = {}
    for module, path in files.items():
        imported = set()
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                imported.update(name if name in files else node.module for name in names)
        graph[module] = imported & files.keys()
    return graph


def test_no_files_import_each_other_in_a_circle():
    graph = import_graph(PACKAGE)
    assert "sqla_searchcrypt.errors" in graph["sqla_searchcrypt"]
    TopologicalSorter(graph).prepare()


def test_a_circle_through_late_imports_is_found(tmp_path):
    package = tmp_path / "package"
    package.mkdir()
    (package / "a.py").write_text("if TYPE_CHECKING:\n    from package.b import Name")
    (package / "b.py").write_text("def late():\n    from package import a")
    with pytest.raises(CycleError):
        TopologicalSorter(import_graph(package)).prepare()


def examples(thing):
    """Returns the indented blocks of a docstring."""
    blocks = inspect.cleandoc(thing.__doc__ or "").split("\n\n")
    return [textwrap.dedent(block) for block in blocks if block.startswith("    ")]


@pytest.mark.parametrize("path", PUBLIC)
def test_a_public_name_has_an_example(path):
    thing, name = PUBLIC[path], path.rpartition(".")[2]
    code = "\n".join(examples(thing))
    assert ast.parse(code).body
    # An error's example is a line that raises it.
    is_error = isinstance(thing, type) and issubclass(thing, Exception)
    assert is_error or re.search(rf"\b{name}\b", code)


@pytest.mark.parametrize("name", transforms.__all__)
def test_the_example_of_a_transform_holds(name):
    (code,) = examples(getattr(transforms, name))
    exec(code, dict(vars(transforms)))


@pytest.mark.parametrize("name", ["InvalidValue", "KeyUnavailable", "SchemaError"])
def test_the_example_of_an_error_raises_it(name):
    error = getattr(sqla_searchcrypt, name)
    (code,) = examples(error)
    with pytest.raises(error):
        exec(code, dict(vars(sqla_searchcrypt)))
