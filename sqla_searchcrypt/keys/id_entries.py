"""What a ring keeps of a retired key, as text: `<key id>@<table>.<column>:<104 hex digits>`."""

import hashlib
import hmac
import re
from typing import NamedTuple
from urllib.parse import quote, unquote

from sqla_searchcrypt.crypto.hierarchy import pack
from sqla_searchcrypt.errors import KeyUnavailable

IdSecrets = tuple[bytes, bytes, bytes]

ID_ENTRY_START = re.compile(r"([0-9]+)\s*@")
_REST = re.compile(r"\s*([\w%~-]+)\.([\w%~-]+)\s*:\s*[\"']?([0-9a-fA-F]{104})[\"']?", re.ASCII)


class IdColumn(NamedTuple):
    key_id: int
    table: str
    column: str

    def __str__(self) -> str:
        names = (quote(name, safe="").replace(".", "%2E") for name in (self.table, self.column))
        return f"{self.key_id}@{'.'.join(names)}"


def id_entry(of: IdColumn, keys: IdSecrets) -> str:
    return f"{of}:{b''.join(keys).hex()}{_checksum(of, keys).hex()}"


def parse_id_entry(key_id: int, rest: str, where: str) -> tuple[IdColumn, IdSecrets]:
    """`rest` is what follows the `@`."""
    if match := _REST.fullmatch(rest):
        of, data = IdColumn(key_id, unquote(match[1]), unquote(match[2])), bytes.fromhex(match[3])
        keys = data[:16], data[16:32], data[32:48]
        if hmac.compare_digest(data[48:], _checksum(of, keys)):
            return of, keys
    raise KeyUnavailable(
        f"{where} is for the ids of the retired key {key_id}, and has been altered. Copy it again"
        " as `searchcrypt retire` wrote it, with the names in the same letter case."
    )


def _checksum(of: IdColumn, keys: IdSecrets) -> bytes:
    """Nothing stored depends on these keys, so a typing mistake would just change every UUID."""
    parts = of.key_id.to_bytes(2), of.table.encode(), of.column.encode(), b"".join(keys)
    return hashlib.sha256(pack(*parts)).digest()[:4]
