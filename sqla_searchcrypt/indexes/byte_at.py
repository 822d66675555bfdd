"""One byte of a binary column as an integer, with each database's stock functions."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Integer
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

_STANDARD = "ascii(substring({}, {} + 1, 1))"
_SPELLINGS = {
    "postgresql": "get_byte({}, {})",
    # SQLite has no function from a byte to its value, so it finds the byte in a list of them all.
    "sqlite": f"(instr(x'{bytes(range(256)).hex()}', substr({{}}, {{}} + 1, 1)) - 1)",
}


class ByteAt(FunctionElement[int]):
    """The SQL for one byte of a binary column: `ByteAt(column, position)`, counting from 0."""

    type = Integer()
    inherit_cache = True


@compiles(ByteAt)
def _spell(element: ByteAt, compiler: SQLCompiler, **kw: Any) -> str:
    spelling = _SPELLINGS.get(compiler.dialect.name, _STANDARD)
    return spelling.format(*(compiler.process(argument, **kw) for argument in element.clauses))
