"""The decryption kernel as Python calls it: this lays the buffers out for `open_cells`."""

import ctypes
from collections.abc import Sequence
from struct import pack
from typing import Any

from sqla_searchcrypt.crypto.kernels import open_cells
from sqla_searchcrypt.crypto.kernels.plaintexts import Plaintexts

LARGEST_MEAN_SIZE = 2048
"""The library works on several blocks at once, and so overtakes the kernel on long cells."""

_BINARY = {bytes, bytearray, memoryview}
# It keeps the GIL: a batch takes less time than getting that back from a busy thread would.
_SIGNATURE = ctypes.PYFUNCTYPE(ctypes.c_int64, *[ctypes.c_char_p] * 6, *[ctypes.c_int64] * 4)


class DecryptionKernel:
    """The decryption kernel, which is compiled as it is made. Threads can share it."""

    def __init__(self) -> None:
        self._engine = open_cells.emit().compile()
        self._function = _SIGNATURE(self._engine.get_function_address("open_cells"))

    def open(
        self, keys: bytes, cells: Sequence[Any], aads: Sequence[bytes] | None = None
    ) -> Plaintexts | None:
        """Gives the plaintexts or None unless every cell is intact. See `open_cells.Arguments`."""
        count = len(cells)
        if not count or len(keys) % 36 or not _BINARY.issuperset(map(type, cells)):
            return None
        sizes = list(map(len, cells))
        if sum(sizes) > LARGEST_MEAN_SIZE * count:
            return None
        try:
            joined = b"".join(cells)
        except TypeError:  # A memoryview with gaps.
            return None
        lengths = pack(f"{count}q", *sizes)
        if aads is None:
            padded, aad_lengths = bytes(3 * count + 16), bytes(8 * count)
        else:
            padded = b"\0\0\0".join([b"", *aads]) + bytes(16)
            aad_lengths = pack(f"{count}q", *map(len, aads))
        # Python may not change a `bytes`, but C may fill one that nothing else has seen yet.
        out = bytes(len(joined))
        buffers = keys, joined, lengths, padded, aad_lengths, out
        written = self._function(*buffers, len(keys), len(joined), len(padded), count)
        return Plaintexts(out[:written], sizes) if written >= 0 else None
