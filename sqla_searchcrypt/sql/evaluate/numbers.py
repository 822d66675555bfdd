"""Arithmetic, rounding and casts of numbers."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any

from sqlalchemy.sql import operators

from sqla_searchcrypt.sql.evaluate import decimals
from sqla_searchcrypt.sql.evaluate.decimals import EXACT, INT64, as_decimal, as_float, rounded
from sqla_searchcrypt.sql.evaluate.declared import is_single_precision, sql_type
from sqla_searchcrypt.sql.evaluate.errors import DIVISION_BY_ZERO, OVERFLOW, EvaluationError
from sqla_searchcrypt.sql.evaluate.expressions import (
    Call,
    ClientExpr,
    Operation,
    SqliteCall,
    Unsupported,
    Values,
    mapped,
)
from sqla_searchcrypt.sql.evaluate.functions import MYSQL, Site, call, define, define_cast
from sqla_searchcrypt.sql.evaluate.sql_types import (
    DECIMAL,
    FLOAT,
    INTEGER,
    NUMBERS,
    SqlType,
)

Chosen = tuple[SqlType, Callable[..., Values]]

NUMBER = " ".join(NUMBERS)
_SERVERS = ("postgresql", *MYSQL)
_ON_INTEGERS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": lambda a, b: abs(a) // abs(b) * (-1 if (a < 0) != (b < 0) else 1),
    "%": lambda a, b: abs(a) % abs(b) * (-1 if a < 0 else 1),
}
_ON_FLOATS = {**_ON_INTEGERS, "/": operator.truediv, "%": math.fmod}
_ON_DECIMALS: dict[str, Callable[..., Any]] = {
    "+": EXACT.add,
    "-": EXACT.subtract,
    "*": EXACT.multiply,
    "/": decimals.postgresql_quotient,
    "%": EXACT.remainder,
}


def widest(*types: SqlType) -> str:
    """Returns the kind to which numbers of these types convert. A boolean counts as an integer."""
    return max(("integer", *(t.kind for t in types if t.kind != "null")), key=NUMBERS.index)


def _checked(site: Site, type_: SqlType, function: Callable[..., Any]) -> Chosen:
    """Applies a function to whole columns, and fails if a result does not fit `type_`."""
    high = 2 ** (type_.bits - (not type_.unsigned)) if type_.kind == "integer" else 10**65
    low = 0 if type_.unsigned else -high
    is_limited = type_.kind == "integer" or (type_.kind == "decimal" and site.database in MYSQL)

    def compute(*columns: Values) -> Values:
        values = mapped(function, columns)
        present = list(filter(None, values)) if is_limited else None
        if present and (min(present) < low or max(present) >= high):
            raise EvaluationError(OVERFLOW)
        return values

    return type_, compute


def _arithmetic(site: Site, sign: str, left: ClientExpr, right: ClientExpr) -> ClientExpr:
    if site.database != "sqlite":
        return Operation(partial(_on_server, site, sign), left, right)
    # A parameter has lost its further digits by the time that it meets a float.
    keeps_digits = [not side.type.literal for side in (left, right)]
    kind = widest(left.type, right.type)
    return Call(SqlType(kind), partial(_on_sqlite, sign, keeps_digits), left, right)


def _on_sqlite(sign: str, keeps_digits: list[bool], a: Any, b: Any) -> Any:
    if isinstance(a, str | bytes) or isinstance(b, str | bytes):
        raise TypeError
    if sign == "%":
        whole = [int(max(INT64.start, min(INT64.stop - 1, side))) for side in (a, b)]
        rest = _ON_INTEGERS[sign](*whole) if whole[1] else None
        return rest if rest is None or (isinstance(a, int) and isinstance(b, int)) else float(rest)
    if sign == "/" and not b:
        return None
    if isinstance(a, int) and isinstance(b, int):
        if (result := _ON_INTEGERS[sign](a, b)) in INT64:
            return result
    elif sign != "/" and (
        (type(a) is Decimal and keeps_digits[0]) or (type(b) is Decimal and keeps_digits[1])
    ):
        return decimals.on_sqlite(_ON_DECIMALS[sign](as_decimal(a), as_decimal(b)))
    result = _ON_FLOATS[sign](float(a), float(b))
    return result if result == result else None


def _on_server(site: Site, sign: str, left: SqlType, right: SqlType) -> Chosen:
    kind, on_mysql = widest(left, right), site.database in MYSQL
    if not on_mysql and ("boolean" in (left.kind, right.kind) or (kind, sign) == ("float", "%")):
        raise Unsupported(sign)
    function: Callable[..., Any]
    if kind == "float":
        type_, function = FLOAT, partial(_on_floats, sign, not on_mysql)
        if left.scale is not None and right.scale is not None:
            # Only MariaDB has floats with a fixed number of digits.
            scale = max(left.scale, right.scale) + decimals.DIVISION_DIGITS * (sign == "/")
            type_ = replace(FLOAT, scale=scale, unrounded=True)
    elif on_mysql:
        type_ = _mysql_type(site, sign, kind, left, right)
        function = (_ON_INTEGERS if type_.kind == "integer" else _ON_DECIMALS)[sign]
        if sign == "/":
            function = partial(decimals.mysql_quotient, has_scale=type_.scale is not None)
        if sign == "/" and type_.scale is not None and _rounds_quotients(site):
            function = partial(decimals.rounded_quotient, scale=type_.scale)
            type_ = replace(type_, unrounded=False)
    elif kind == "integer":
        bits = max((t.bits for t in (left, right) if t.kind != "null"), default=32)
        type_, function = replace(INTEGER, bits=bits), _ON_INTEGERS[sign]
    else:
        type_, function = DECIMAL, _ON_DECIMALS[sign]
    if sign in "/%":
        function = partial(_dividing, function, site.is_write or not on_mysql)
    return _checked(site, type_, function)


def _rounds_quotients(site: Site) -> bool:
    """Returns whether MySQL rounds each quotient at once, as it began to between 9.0 and 9.3."""
    version = (site.dialect.server_version_info or ()) if site.database == "mysql" else ()
    if (9,) <= version < (9, 3):
        raise Unsupported("division on MySQL 9.0 to 9.2")
    return version >= (9, 3)


def _dividing(function: Callable[..., Any], fails: bool, a: Any, b: Any) -> Any:
    if b:
        return function(a, b)
    if a != a:
        return a
    if fails:
        raise EvaluationError(DIVISION_BY_ZERO)
    return None


def _on_floats(sign: str, minds_underflow: bool, a: Any, b: Any) -> float:
    a, b = as_float(a), as_float(b)
    result: float = _ON_FLOATS[sign](a, b)
    overflows = math.isinf(result)
    underflows = minds_underflow and not result and sign in "*/" and a and b
    if (overflows or underflows) and math.isfinite(a) and math.isfinite(b):
        raise EvaluationError(OVERFLOW)
    return result


def _mysql_type(site: Site, sign: str, kind: str, left: SqlType, right: SqlType) -> SqlType:
    first, second = left.scale or 0, right.scale or 0
    digits, scale = {
        "*": (left.digits + right.digits, first + second),
        "/": (left.digits + second, first + decimals.DIVISION_DIGITS),
        "%": (max(left.digits, right.digits), max(first, second)),
    }.get(sign, (max(left.digits, right.digits) + 1, max(first, second)))
    if kind == "integer" and sign != "/":
        unsigned = left.unsigned or (right.unsigned and sign != "%")
        return replace(INTEGER, digits=digits, unsigned=unsigned)
    limit = decimals.MAX_SCALE[site.database]
    return SqlType(
        "decimal",
        digits=digits,
        scale=None if left.scale is None or right.scale is None else min(scale, limit),
        unrounded=(sign in "/*" and (sign == "/" or scale > limit))
        or left.unrounded
        or right.unrounded,
    )


for _operator, _sign in {
    operators.add: "+",
    operators.sub: "-",
    operators.mul: "*",
    operators.mod: "%",
}.items():
    define(_operator, NUMBER, NUMBER, any_number=True)(
        lambda site, left, right, sign=_sign: _arithmetic(site, sign, left, right)
    )


@define(operators.truediv, NUMBER, NUMBER, any_number=True)
def _true_division(site: Site, left: ClientExpr, right: ClientExpr) -> ClientExpr:
    if site.database == "sqlite":
        right = Call(SqlType(widest(right.type, DECIMAL)), lambda value: float(value + 0), right)
    elif site.database == "postgresql":
        # SQLAlchemy casts the divisor to its own type, which can round it.
        target = sql_type(site.dialect, site.element.right.type)
        target = target if target.kind in ("decimal", "float") else DECIMAL
        right = call(site, f"cast to {target.kind}", [right], target)
    return _arithmetic(site, "/", left, right)


@define(operators.floordiv, NUMBER, NUMBER, any_number=True)
def _floor_division(site: Site, left: ClientExpr, right: ClientExpr) -> ClientExpr:
    quotient = _arithmetic(site, "/", left, right)
    sides = (site.element.left, site.element.right)
    if site.database not in MYSQL and all(
        sql_type(site.dialect, side.type).kind == "integer" for side in sides
    ):
        return quotient
    return call(site, "floor", [quotient])


def _signed(site: Site, name: str, value: ClientExpr) -> ClientExpr:
    def function(number: Any) -> Any:
        if isinstance(number, Decimal):
            return getattr(EXACT, name)(number)
        if site.database != "sqlite":
            return abs(number) if name == "abs" else -number
        if name == "minus":
            return _on_sqlite("-", [False, False], 0, number)
        if isinstance(number, int) and number == INT64.start:
            raise EvaluationError(OVERFLOW)
        return abs(number)

    def choose(type_: SqlType) -> Chosen:
        bits = type_.bits if site.database == "postgresql" else 64
        unsigned = type_.unsigned and name == "abs"
        result = replace(type_, kind=widest(type_), bits=bits, unsigned=unsigned, constant=None)
        return _checked(site, result, function)

    if site.database == "sqlite":
        return Call(SqlType(widest(value.type), exact=value.type.exact), function, value)
    return Operation(choose, value)


define(operators.neg, NUMBER, any_number=True)(lambda site, value: _signed(site, "minus", value))
define("abs", NUMBER, any_number=True)(lambda site, value: _signed(site, "abs", value))


def _rounded_float(site: Site, places: int) -> SqlType:
    """Returns the type of a rounded float, to which MariaDB gives a fixed number of digits."""
    is_fixed = site.database == "mariadb" and places <= decimals.MAX_SCALE["mariadb"]
    return replace(FLOAT, scale=max(places, 0)) if is_fixed else FLOAT


def _whole(direction: Callable[[Any], int], site: Site, value: ClientExpr) -> ClientExpr:
    def on_float(number: Any) -> float:
        return math.copysign(direction(number), number) if math.isfinite(number) else number

    def choose(type_: SqlType) -> Chosen:
        kind, on_mysql = widest(type_), site.database in MYSQL
        if kind == "float" or (kind == "integer" and not on_mysql):
            return _checked(site, _rounded_float(site, 0), lambda number: on_float(float(number)))
        digits = type_.digits + (type_.scale != 0)
        if on_mysql and (kind == "integer" or digits <= 18):
            digits = INTEGER.digits if site.database == "mysql" else digits
            return _checked(
                site, replace(INTEGER, digits=digits, unsigned=type_.unsigned), direction
            )
        result = SqlType("decimal", digits=digits, scale=0)
        return _checked(site, result, lambda number: Decimal(direction(number)))

    if site.database != "sqlite":
        return Operation(choose, value)
    if direction is math.floor:
        # SQLAlchemy replaces SQLite's floor() with Python's.
        return Call(INTEGER, _floor_on_sqlite, value)
    return Call(
        SqlType(widest(value.type)), lambda v: int(v) if isinstance(v, int) else on_float(v), value
    )


def _floor_on_sqlite(number: Any) -> int:
    if (whole := math.floor(number)) not in INT64:
        raise EvaluationError(OVERFLOW)
    return int(whole)


define("floor", NUMBER, any_number=True)(partial(_whole, math.floor))
define(("ceil", "ceiling"), NUMBER, any_number=True)(partial(_whole, math.ceil))


@define("round", NUMBER, on=["sqlite"])
@define("round", NUMBER, "integer", on=["sqlite"])
def _round_on_sqlite(site: Site, *arguments: ClientExpr) -> ClientExpr:
    return SqliteCall(FLOAT, "round(?, ?)" if arguments[1:] else "round(?)", *arguments)


@define("round", NUMBER, on=_SERVERS, any_number=True)
@define("round", NUMBER, "integer", on=_SERVERS, any_number=True)
def _round(site: Site, value: ClientExpr, *places: ClientExpr) -> ClientExpr:
    def on_postgresql(type_: SqlType, *rest: SqlType) -> Chosen:
        if type_.kind == "float" and rest:
            raise Unsupported("round")
        if type_.kind != "decimal" and not rest:
            return _checked(site, FLOAT, _round_float)
        return _checked(site, DECIMAL, lambda v, n=0: rounded(v, max(-2000, min(n, 2000))))

    def on_mysql(type_: SqlType, *rest: SqlType) -> Chosen:
        if type_.kind == "float":
            return _checked(
                site, _rounded_float(site, (rest[0].constant or 0) if rest else 0), _round_float
            )
        limit = decimals.MAX_SCALE[site.database]
        may_grow = site.database == "mariadb" and rest and (rest[0].constant or 0) < 0
        if type_.kind != "decimal" and may_grow and type_.digits > 10:
            type_ = replace(type_, kind="decimal")
        if type_.kind != "decimal":
            result = replace(INTEGER, digits=type_.digits + 1, unsigned=type_.unsigned)
            return _checked(site, result, lambda v, n=0: int(rounded(v, max(-70, min(n, 0)))))
        scale = max(0, min((rest[0].constant or 0) if rest else 0, limit))
        if site.database == "mysql" and type_.scale is not None:
            scale = min(scale, type_.scale)
        result = SqlType("decimal", digits=type_.digits + 1, scale=scale)
        return _checked(
            site, result, lambda v, n=0: rounded(rounded(v, max(-70, min(n, scale))), scale)
        )

    if site.database == "postgresql":
        return Operation(on_postgresql, value, *places)
    if not all(each.type.literal for each in places):
        raise Unsupported("round")
    return Operation(on_mysql, value, *places)


def _round_float(number: Any, places: int = 0) -> float:
    """Rounds halves to even, after scaling by a power of ten as MySQL does."""
    factor = float(f"1e{abs(places)}")
    scaled = number / factor if places < 0 else number * factor
    if not math.isfinite(scaled):
        return float(number)
    whole = math.copysign(round(scaled), scaled)
    return (whole and whole * factor) if places < 0 else whole / factor


def postgresql_cast(target: SqlType, number: Any) -> Any:
    """Converts a number to another type as PostgreSQL does."""
    if target.kind == "float":
        return as_float(number)
    if target.kind == "integer":
        whole = round(number) if isinstance(number, float) else int(rounded(number, 0))
        if not -(2 ** (target.bits - 1)) <= whole < 2 ** (target.bits - 1):
            raise EvaluationError(OVERFLOW)
        return whole
    value = as_decimal(f"{number:.15g}" if isinstance(number, float) else number)
    if getattr(target.declared, "precision", None) is None:
        return value
    value = rounded(value, target.scale or 0)
    if value and value.adjusted() >= target.digits:
        raise EvaluationError(OVERFLOW)
    return value


@define_cast(NUMBER, "integer decimal float", on=["postgresql"], any_number=True)
def _cast_on_postgresql(site: Site, value: ClientExpr, target: SqlType) -> ClientExpr:
    if target.kind == "float" and is_single_precision(site.dialect, target.declared):
        raise Unsupported("cast")
    return Call(target, partial(postgresql_cast, target), value)


@define_cast("boolean integer", "boolean", on=["postgresql"])
def _cast_to_boolean(site: Site, value: ClientExpr, target: SqlType) -> ClientExpr:
    return Call(target, bool, value)


@define_cast(f"{NUMBER} text", NUMBER, on=["sqlite"])
def _cast_on_sqlite(site: Site, value: ClientExpr, target: SqlType) -> ClientExpr:
    name = {"integer": "INTEGER", "float": "REAL"}.get(target.kind, "NUMERIC")
    return SqliteCall(replace(target, exact=False), f"CAST(? AS {name})", value)


@define_cast(NUMBER, NUMBER, on=MYSQL, any_number=True)
def _cast_on_mysql(site: Site, value: ClientExpr, target: SqlType) -> ClientExpr:
    plain: Any = target.declared
    compiler: Any = site.dialect.statement_compiler(site.dialect, None)
    name = compiler.visit_typeclause(None, plain.dialect_impl(site.dialect))
    if name is None:
        return value  # SQLAlchemy leaves out a cast that MySQL lacks.
    if name == "DOUBLE":
        return Call(FLOAT, as_float, value)
    if name == "SIGNED INTEGER" and not value.type.unsigned:
        return Call(INTEGER, partial(_clamped_integer, site.is_write), value)
    if name.startswith("DECIMAL"):
        result = SqlType("decimal", digits=target.digits, scale=target.scale or 0)
        return Call(result, partial(_clamped_decimal, site.is_write, result), value)
    raise Unsupported("cast")


def _clamped(fails: bool, number: Any, low: Any, high: Any) -> Any:
    if fails and not low <= number <= high:
        raise EvaluationError(OVERFLOW)
    return max(low, min(number, high))


def _clamped_integer(fails: bool, number: Any) -> Any:
    whole = round(number) if isinstance(number, float) else int(rounded(number, 0))
    return _clamped(fails, whole, INT64.start, INT64.stop - 1)


def _clamped_decimal(fails: bool, target: SqlType, number: Any) -> Any:
    scale = target.scale or 0
    high = EXACT.scaleb(10 ** (target.digits + scale) - 1, -scale)
    return _clamped(fails, rounded(as_decimal(number), scale), EXACT.minus(high), high)
