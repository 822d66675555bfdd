"""Renders a column's value as Python."""

from __future__ import annotations

import datetime
import math
from decimal import Decimal
from typing import Any
from uuid import UUID

from sqlalchemy import JSON


def literal(value: Any, imports: set[str]) -> str:
    if value is JSON.NULL:
        imports.add("from sqlalchemy import JSON")
        return "JSON.NULL"
    match value:
        case dict():
            pairs = (f"{literal(k, imports)}: {literal(v, imports)}" for k, v in value.items())
            return f"{{{', '.join(pairs)}}}"
        case list() | tuple():
            return f"[{', '.join(literal(item, imports) for item in value)}]"
        case datetime.date() | datetime.time():
            imports.add("import datetime")
            return f"datetime.{type(value).__name__}.fromisoformat({value.isoformat()!r})"
        case datetime.timedelta():
            imports.add("import datetime")
        case Decimal() | UUID():
            imports.add(f"from {type(value).__module__} import {type(value).__name__}")
        case float() if not math.isfinite(value):
            return f"float({str(value)!r})"
        case None | int() | float() | bytes():
            pass
        case _:  # text, or an address, which its column takes as text
            return repr(str(value))
    return repr(value)
