"""Makes a column's type pass for its plain type, with the tools that build forms and schemas.

They choose by `isinstance`, by the classes in the MRO, or by the name of the class. So the type of
an `Encrypted(Date())` column has a class of its own, named `Date`, whose MRO is

    Date (ours), Encrypted, ..., TypeDecorator, TypeEngine, Date (SQLAlchemy's), object

The plain class comes after `TypeEngine`, where it overrides nothing that SQLAlchemy calls. It
therefore has no say in DDL, in operators, or in what is sent to the database.
"""

from __future__ import annotations

from functools import cache
from typing import Any


class _PlainLast(type):
    def mro(cls) -> list[type]:
        own = super().mro()
        plain = getattr(vars(cls).get("plain_class"), "__mro__", ())
        return [*own[:-1], *(base for base in plain if base not in own), object]


@cache
def resembling(declared: type, plain: type) -> type:
    """Returns the subclass of `declared` that passes for `plain`."""
    namespace = {
        "__module__": __name__,
        "__qualname__": f"{declared.__qualname__}[{plain.__name__}]",
        "__reduce_ex__": _reduce,
        "cache_ok": True,
        "impl": plain,
        "plain_class": plain,
    }
    metaclass: Any = type("PlainLast", (_PlainLast, type(declared)), {})
    made: type = metaclass(plain.__name__, (declared,), namespace)
    return made


def declared_class(type_: object) -> type:
    """Returns the class that the application named, such as `EncryptedString`."""
    cls = type(type_)
    return cls.__bases__[0] if "plain_class" in vars(cls) else cls


def resemble(type_: Any) -> None:
    """Gives a column's own copy of its type the class and the settings of the plain type."""
    declared, plain = declared_class(type_), type_.plain_type
    type_.__class__ = resembling(declared, plain.__class__)
    # A default in the plain class would otherwise hide the plain instance's own setting.
    for name, value in vars(plain).items():
        if not name.startswith("_") and hasattr(type(plain), name) and not hasattr(declared, name):
            vars(type_).setdefault(name, value)


def _reduce(type_: Any, protocol: int) -> tuple[Any, ...]:
    """Pickles a type by its declared class, since pickle cannot import one that was made here."""
    return _blank, (declared_class(type_), type_.plain_class), type_.__getstate__()


def _blank(declared: type, plain: type) -> object:
    return object.__new__(resembling(declared, plain))
