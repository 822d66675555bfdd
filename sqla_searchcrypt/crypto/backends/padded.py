"""Hides the lengths of plaintexts from any backend's cells.

plaintext = value ‖ 0x80 ‖ zeros, up to a multiple of the width (ISO/IEC 7816-4)
aad       = 0xFE ‖ "pad" ‖ LE32(width) ‖ the cell's other associated data
"""

from collections.abc import Sequence

from sqla_searchcrypt.crypto.backends.cipher import Cipher
from sqla_searchcrypt.crypto.kernels.plaintexts import Plaintexts
from sqla_searchcrypt.errors import DecryptionError

MAX_PAD = 65_536

# No unpadded cell's associated data starts so: 0xFE is not UTF-8, and no `pack` has so many parts.
_MARKER = b"\xfepad"


class PaddedCipher(Cipher):
    """Wraps a backend's cipher. The width is authenticated, so no other setting opens a cell.

    The width is in the associated data and not in the key. A `gcm` cell with another width then
    still shows that it is under this key, which `retire` must know.
    """

    def __init__(self, inner: Cipher, width: int) -> None:
        self._inner, self._width = inner, width
        self._setting = _MARKER + width.to_bytes(4, "little")

    @property
    def _random_size(self) -> int:  # type: ignore[override]
        return self._inner._random_size

    def decrypt(self, stored: object, aad: bytes = b"") -> bytes:
        return _unpadded(self._inner.decrypt(stored, self._setting + aad))

    def open_batch(
        self, cells: Sequence[object], aads: Sequence[bytes] | None = None
    ) -> Plaintexts | None:
        setting = self._setting
        aads = [setting + aad for aad in aads] if aads else [setting] * len(cells)
        padded = self._inner.open_batch(cells, aads)
        if padded is None:
            return None
        values = list(map(_unpadded, padded.split()))
        return Plaintexts(b"\0".join([*values, b""]), [len(value) + 1 for value in values])

    def key_id(self, stored: object, aad: bytes = b"") -> int:
        return self._inner.key_id(stored, self._setting + aad)

    def key_id_of_sound(self, stored: object, aad: bytes = b"") -> int:
        return self._inner.key_id_of_sound(stored, self._setting + aad)

    def _seal(self, random: bytes, plaintext: bytes, aad: bytes) -> bytes | str:
        padding = b"\x80" + bytes(-(len(plaintext) + 1) % self._width)
        return self._inner._seal(random, plaintext + padding, self._setting + aad)

    def _handle_bytes(self, stored: object) -> bytes:
        return self._inner._handle_bytes(stored)


def _unpadded(plaintext: bytes) -> bytes:
    marked = plaintext.rstrip(b"\0")
    if not marked.endswith(b"\x80"):
        raise DecryptionError("the value's padding is malformed")
    return marked[:-1]
