"""Functions and operators of text. Positions and lengths count code points, from 1."""

from __future__ import annotations

from functools import partial

from sqlalchemy.sql import operators

from sqla_searchcrypt.fields.codecs.codec import MAX_VALUE_BYTES
from sqla_searchcrypt.sql.evaluate.casing import case
from sqla_searchcrypt.sql.evaluate.declared import sql_type
from sqla_searchcrypt.sql.evaluate.errors import EvaluationError, unproved, without_values
from sqla_searchcrypt.sql.evaluate.expressions import (
    Batch,
    Call,
    ClientExpr,
    SqliteCall,
    Unsupported,
    Values,
)
from sqla_searchcrypt.sql.evaluate.functions import (
    MYSQL,
    SERVERS,
    Site,
    call,
    define,
    define_syntax,
)
from sqla_searchcrypt.sql.evaluate.patterns import FORMS, NEGATED, parser
from sqla_searchcrypt.sql.evaluate.sql_types import BOOLEAN, INTEGER, INTEGER32
from sqla_searchcrypt.sql.evaluate.text_casts import SPELLED, spelled, text_type

_POSTGRESQL, _SQLITE = ["postgresql"], ["sqlite"]
_TRIMS = {"trim": str.strip, "btrim": str.strip, "ltrim": str.lstrip, "rtrim": str.rstrip}


def _text(site: Site, value: ClientExpr) -> ClientExpr:
    """Returns an argument that must be text. Only PostgreSQL does not convert other kinds."""
    if site.database == "postgresql" and value.type.kind not in ("text", "null"):
        raise Unsupported(value.type.kind)
    return spelled(site, value)


def _name(site: Site) -> str:
    return str(site.element.name).lower()


def _limit(length: int) -> None:
    if length > MAX_VALUE_BYTES:
        raise EvaluationError(f"a computed text has more than {MAX_VALUE_BYTES:,} characters")


@define(("lower", "upper"), SPELLED)
def _change_case(site: Site, value: ClientExpr) -> ClientExpr:
    return Call(text_type(value), case(_name(site), site.dialect), _text(site, value))


@define(("trim", "ltrim", "rtrim"), SPELLED, on=SERVERS)
@define("btrim", "text", on=_POSTGRESQL)
@define(tuple(_TRIMS), "text", "text", on=_POSTGRESQL)
def _trim(site: Site, *arguments: ClientExpr) -> ClientExpr:
    strip, texts = _TRIMS[_name(site)], [_text(site, each) for each in arguments]
    return Call(text_type(*arguments), lambda text, spaces=" ": strip(text, spaces), *texts)


@define(("trim", "ltrim", "rtrim"), SPELLED, on=_SQLITE)
@define(("trim", "ltrim", "rtrim"), SPELLED, SPELLED, on=_SQLITE)
@define("replace", SPELLED, SPELLED, SPELLED, on=_SQLITE)
@define(("substr", "substring"), SPELLED, "integer", on=_SQLITE)
@define(("substr", "substring"), SPELLED, "integer", "integer", on=_SQLITE)
def _text_on_sqlite(site: Site, *arguments: ClientExpr) -> ClientExpr:
    """Leaves a text function to SQLite's library, since each stops at a NUL in its own way."""
    sql = f"{_name(site)}({', '.join('?' * len(arguments))})"
    return SqliteCall(text_type(*arguments), sql, *arguments)


@define("replace", SPELLED, SPELLED, SPELLED, on=SERVERS)
def _replace(site: Site, *arguments: ClientExpr) -> ClientExpr:
    def replaced(text: str | None, old: str | None, new: str | None) -> str | None:
        if text is None or old is None:
            return None
        count = text.count(old) if old else 0
        if new is None:
            # MariaDB looks at the replacement only once it has something to replace.
            return text if site.database == "mariadb" and not count else None
        _limit(count * (len(new) - len(old)))
        return text.replace(old, new, count)

    texts = [_text(site, each) for each in arguments]
    return Call(text_type(*arguments), replaced, *texts, strict=False)


@define(operators.concat_op, SPELLED, SPELLED)
@define("||", SPELLED, SPELLED, on=("postgresql", "sqlite"))
@define("concat", SPELLED, ..., on=MYSQL)
def _concatenate(site: Site, *arguments: ClientExpr) -> ClientExpr:
    texts = [spelled(site, each) for each in arguments]
    return Call(text_type(*arguments), lambda *parts: "".join(parts), *texts)


@define(operators.add, "text", "text")
def _add(site: Site, *arguments: ClientExpr) -> ClientExpr:
    """Concatenates where SQLAlchemy would have, had it seen through an encrypted type."""
    if sql_type(site.dialect, site.element.type).kind != "text":
        raise Unsupported(operators.add)
    return _concatenate(site, *arguments)


@define("concat", SPELLED, ..., on=("postgresql", "sqlite"))
@define("concat_ws", "text", SPELLED, ...)
def _concatenate_present(site: Site, *arguments: ClientExpr) -> ClientExpr:
    def joined(separator: str | None, *parts: str | None) -> str | None:
        return None if separator is None else separator.join(p for p in parts if p is not None)

    kinds = {argument.type.kind for argument in arguments}
    # Here PostgreSQL spells a boolean as "t", and SQLite's versions disagree about empty texts.
    if (site.database == "postgresql" and "boolean" in kinds) or (
        site.database == "sqlite" and _name(site) == "concat_ws"
    ):
        raise Unsupported(_name(site))
    function = partial(joined, "") if _name(site) == "concat" else joined
    texts = [spelled(site, each) for each in arguments]
    return Call(text_type(*arguments), function, *texts, strict=False)


@define(("length", "char_length", "character_length", "octet_length"), SPELLED, on=SERVERS)
@define(("length", "octet_length"), "bytes", on=SERVERS)
def _length(site: Site, value: ClientExpr) -> ClientExpr:
    if value.type.kind == "bytes":
        return Call(INTEGER32, len, value)
    in_bytes = _name(site) == "octet_length" or (_name(site) == "length" and site.database in MYSQL)
    return Call(
        INTEGER32, (lambda text: len(text.encode())) if in_bytes else len, _text(site, value)
    )


@define(("length", "char_length"), f"{SPELLED} bytes", on=_SQLITE)
def _length_on_sqlite(site: Site, value: ClientExpr) -> ClientExpr:
    return SqliteCall(INTEGER, "length(?)", value)


@define(("substr", "substring"), SPELLED, "integer", on=SERVERS)
@define(("substr", "substring"), SPELLED, "integer", "integer", on=SERVERS)
def _substring(site: Site, value: ClientExpr, *numbers: ClientExpr) -> ClientExpr:
    function = _substring_on_mysql if site.database in MYSQL else _substring_on_postgresql
    return Call(text_type(value, *numbers), function, _text(site, value), *numbers)


def _substring_on_postgresql(text: str, start: int, length: int | None = None) -> str:
    if length is not None and length < 0:
        raise EvaluationError("a substring has a negative length")
    return text[max(start - 1, 0) : None if length is None else max(start - 1 + length, 0)]


def _substring_on_mysql(text: str, start: int, length: int | None = None) -> str:
    rest = text[start - (start > 0) :] if start and -start <= len(text) else ""
    return rest if length is None else rest[: max(length, 0)]


@define(("left", "right"), SPELLED, "integer", on=SERVERS)
def _end(site: Site, value: ClientExpr, length: ClientExpr) -> ClientExpr:
    is_left = _name(site) == "left"

    def end(text: str, count: int) -> str:
        # On PostgreSQL, a negative count says how many characters to leave out.
        if count == 0 or (count < 0 and site.database in MYSQL):
            return ""
        return text[:count] if is_left else text[-count:]

    return Call(text_type(value, length), end, _text(site, value), length)


@define(("lpad", "rpad"), SPELLED, "integer", SPELLED, on=SERVERS)
@define(("lpad", "rpad"), SPELLED, "integer", on=("postgresql", "mariadb"))
def _pad(site: Site, value: ClientExpr, length: ClientExpr, *fill: ClientExpr) -> ClientExpr:
    is_left = _name(site) == "lpad"

    def padded(text: str, size: int, filler: str = " ") -> str | None:
        if size < 0:
            return None if site.database in MYSQL else ""
        _limit(size)
        if size <= len(text):
            return text[:size]
        if not filler and site.database in MYSQL:
            raise unproved("padding with an empty text")
        padding = filler and (filler * (size // len(filler) + 1))[: size - len(text)]
        return padding + text if is_left else text + padding

    fills = [_text(site, each) for each in fill]
    return Call(text_type(value, length, *fill), padded, _text(site, value), length, *fills)


@define("strpos", "text", "text", on=_POSTGRESQL)
@define("instr", SPELLED, SPELLED, on=("sqlite", *MYSQL))
def _position(site: Site, value: ClientExpr, part: ClientExpr, *start: ClientExpr) -> ClientExpr:
    def position(text: str, wanted: str, first: int = 1) -> int:
        if start and not wanted:
            raise unproved("looking for an empty text")
        return text.find(wanted, first - 1) + 1 if first > 0 else 0

    if site.database in MYSQL:
        _require_binary(value, part)
    return Call(INTEGER32, position, _text(site, value), _text(site, part), *start)


@define("locate", SPELLED, SPELLED, on=MYSQL)
@define("locate", SPELLED, SPELLED, "integer", on=MYSQL)
def _locate(site: Site, part: ClientExpr, value: ClientExpr, *start: ClientExpr) -> ClientExpr:
    return _position(site, value, part, *start)


@define_syntax("position", on=SERVERS)
def _position_in(site: Site) -> ClientExpr:
    """Reads `func.position(part.op("IN")(text))`."""
    (test, *others) = [getattr(each, "element", each) for each in site.element.clauses] or [None]
    if others or getattr(getattr(test, "operator", None), "opstring", "").lower() != "in":
        raise Unsupported("position")
    name = "instr" if site.database in MYSQL else "strpos"
    return call(site, name, [site.build(test.right), site.build(test.left)])


def _require_binary(*texts: ClientExpr) -> None:
    if text_type(*texts).collated:
        raise Unsupported("comparing text that follows a collation")


class _Like(ClientExpr):
    """One of the forms of LIKE. It reads a pattern once if all rows have the same."""

    def __init__(self, site: Site, value: ClientExpr, pattern: ClientExpr) -> None:
        super().__init__(BOOLEAN, _text(site, value), _text(site, pattern))
        op, escape = site.element.operator, site.element.modifiers.get("escape")
        self.parse = parser(site.dialect, NEGATED.get(op, op), escape)
        self.is_negated, self.stops_at_nul = op in NEGATED, site.database == "sqlite"

    def compute(self, batch: Batch) -> Values:
        found = without_values(self._match, *(batch[child] for child in self.children))
        return [each if each is None else not each for each in found] if self.is_negated else found

    def _match(self, texts: Values, patterns: Values) -> Values:
        if self.stops_at_nul and "\0" in "".join(filter(None, texts)):
            texts = [text and text.partition("\0")[0] for text in texts]
        matchers = {
            each: parsed.matcher() for each in set(patterns) if (parsed := self.parse(each))
        }
        if len(matchers) == 1 and None not in patterns:
            return matchers[patterns[0]](texts)
        rows = zip(texts, patterns, strict=True)
        return [None if each is None else matchers[each]([text])[0] for text, each in rows]


@define((*FORMS, *NEGATED), SPELLED, SPELLED)
def _like(site: Site, value: ClientExpr, pattern: ClientExpr) -> ClientExpr:
    _require_binary(value, pattern)
    return _Like(site, value, pattern)
