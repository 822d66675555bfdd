"""What the decryption kernel gives back."""

from collections.abc import Sequence
from itertools import accumulate


class Plaintexts:
    """The plaintexts of a batch in one buffer, with a zero byte after each."""

    __slots__ = ("_cell_sizes", "joined")

    def __init__(self, joined: bytes, cell_sizes: Sequence[int]) -> None:
        self.joined = joined
        self._cell_sizes = cell_sizes

    def __len__(self) -> int:
        return len(self._cell_sizes)

    def all_have_size(self, size: int) -> bool:
        return len(self.joined) == (size + 1) * len(self) and len(set(self._cell_sizes)) == 1

    def split(self) -> list[bytes]:
        joined = self.joined
        if joined.count(0) == len(self):
            return joined.split(b"\0")[:-1]
        overhead = (sum(self._cell_sizes) - len(joined)) // len(self)
        ends = list(accumulate([size - overhead for size in self._cell_sizes]))
        return [joined[start : end - 1] for start, end in zip([0, *ends], ends, strict=False)]
