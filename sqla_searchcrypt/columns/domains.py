"""Looks through PostgreSQL's domains, whose values are those of the type under them."""

from __future__ import annotations

from typing import Any

from sqlalchemy import ARRAY
from sqlalchemy.types import TypeEngine


def without_domains(type_: TypeEngine[Any], *, is_array: bool = False) -> TypeEngine[Any]:
    """Returns the type under any nested domains, in an array's items too, or else the type itself.

    Reflection drops the `[]` from a domain over `numeric(5, 2)[]`. `is_array` puts it back.
    """
    if type_.__visit_name__ == "DOMAIN":
        base = without_domains(type_.data_type)  # type: ignore[attr-defined]
        return ARRAY(base) if is_array and not isinstance(base, ARRAY) else base
    if isinstance(type_, ARRAY):
        item = without_domains(type_.item_type)
        # SQLAlchemy has no type for an array of arrays.
        if item is not type_.item_type and not isinstance(item, ARRAY):
            return ARRAY(item, as_tuple=type_.as_tuple)
    return type_


def has_domain_items(type_: TypeEngine[Any]) -> bool:
    """Tells whether the type is an array of a domain, which drivers return as one string."""
    if type_.__visit_name__ == "DOMAIN":
        return has_domain_items(type_.data_type)  # type: ignore[attr-defined]
    return isinstance(type_, ARRAY) and type_.item_type.__visit_name__ == "DOMAIN"
