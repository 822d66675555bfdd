"""Recognizes a `with` block that FastAPI or Starlette is about to suspend in a worker thread.

They run each step of a synchronous generator in a new copy of the context. A context variable that
one step sets is therefore lost, for the endpoint and for the generator's next step alike.
"""

import ast
import inspect
import linecache
from functools import lru_cache
from types import FrameType

_GO_BETWEENS = ("contextlib", "starlette.concurrency")


def yields_to_worker(frame: FrameType | None) -> bool:
    """Tells whether the block that `frame` is entering yields to an AnyIO worker thread.

    The answer is False where that is not certain, as when the source cannot be read.
    """
    generators: list[FrameType] = []
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if frame.f_code.co_flags & inspect.CO_GENERATOR:
            generators.append(frame)
        elif module not in _GO_BETWEENS:
            is_worker = module.startswith("anyio.") and bool(generators)
            places = ((each.f_code.co_filename, each.f_lineno) for each in generators)
            return is_worker and all(line in _lines_that_yield(path) for path, line in places)
        frame = frame.f_back
    return False


@lru_cache(maxsize=64)
def _lines_that_yield(path: str) -> set[int]:
    """The lines of each `yield from`, and the header of each `with` that has a `yield` in it."""
    try:
        tree = ast.parse("".join(linecache.getlines(path)))
    except SyntaxError:  # the file has changed since it was imported
        return set()
    lines: set[int] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.YieldFrom):
            lines.add(node.lineno)
        elif isinstance(node, ast.With) and _yields(node):
            lines.update(range(node.lineno, node.items[-1].context_expr.lineno + 1))
    return lines


def _yields(node: ast.AST) -> bool:
    if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)):
        return False
    is_yield = isinstance(node, (ast.Yield, ast.YieldFrom))
    return is_yield or any(map(_yields, ast.iter_child_nodes(node)))
