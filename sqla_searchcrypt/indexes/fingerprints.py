"""Names each index's B-tree after its settings, so that a migration can tell when they change.

A name is `ix_<table>_<sibling>_<digest>`. Databases keep these names, so what goes into the digest
is fixed for good. It holds no key, and nothing that a rename with a pinned `key_name` changes.
"""

from __future__ import annotations

import json
import re
from contextlib import suppress
from hashlib import sha256
from typing import Any

from sqla_searchcrypt.errors import SearchCryptError
from sqla_searchcrypt.fields.codecs import Codec
from sqla_searchcrypt.fields.messages import Transform, message_of
from sqla_searchcrypt.indexes.terms import Terms

# PostgreSQL would cut a longer name silently.
_MAX_NAME_BYTES = 63
_DIGEST_SIZE = 8
_DIGEST = re.compile(f"[0-9a-f]{{{_DIGEST_SIZE}}}")


def index_name(table: str, index: Terms) -> str:
    return tree_name(table, index.column, fingerprint(index))


def tree_name(table: str, sibling: str, digest: str) -> str:
    return f"{shortened(f'ix_{table}_{sibling}', _MAX_NAME_BYTES - _DIGEST_SIZE - 1)}_{digest}"


def fingerprint_in(name: str, table: str, sibling: str) -> str | None:
    """Returns the digest in a B-tree's name, or None if that is not the sibling's own B-tree."""
    digest = name[-_DIGEST_SIZE:]
    ours = _DIGEST.fullmatch(digest) and name == tree_name(table, sibling, digest)
    return digest if ours else None


def shortened(name: str, limit: int = _MAX_NAME_BYTES) -> str:
    """Shortens `name` to `limit` bytes. Long names that start alike stay different."""
    if len(name.encode()) <= limit:
        return name
    start = name.encode()[: limit - _DIGEST_SIZE - 1].decode(errors="ignore")
    return f"{start}_{_digest(name)}"


def fingerprint(index: Terms) -> str:
    """Changes with anything that changes the stored terms or what the B-tree enforces."""
    members = [
        [*field.key_name, field.backend.name, field.codec.kind, _behaviour(field.codec, transform)]
        for field in index.fields
        for transform in [index.member_transforms.get(field.column)]
    ]
    # A tenant's terms stay right under owner=, unless they are shared and so change their ring.
    ring = ["process"] if index.fields[0].owner and not index.owner else []
    return _digest([members, index.settings(), index.key_id, bool(index.unique), *ring])


def _behaviour(codec: Codec, transform: Transform | None) -> list[str | None] | None:
    """Identifies a transform by what it makes of samples, since bytecode differs between Pythons.

    Its name counts too: a new name is how to announce a change that no sample shows.
    """
    if transform is None:
        return None
    images = [_image(codec, transform, probe) for probe in codec.probes]
    return [getattr(transform, "__name__", None), *images]


def _image(codec: Codec, transform: Transform, probe: Any) -> str | None:
    with suppress(SearchCryptError):
        return message_of(codec, transform, probe).hex()
    return None


def _digest(settings: Any) -> str:
    return sha256(json.dumps(settings, separators=(",", ":")).encode()).hexdigest()[:_DIGEST_SIZE]
