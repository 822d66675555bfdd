"""Trusts no compiler or CPU until the decryption kernel has agreed with the libraries."""

from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from sqla_searchcrypt.crypto.kernels.decryption import DecryptionKernel

_KEYS = {b"\1\0\1": bytes(range(32)), b"\1\xff\xfe": bytes(range(200, 232))}


def check(kernel: DecryptionKernel) -> None:
    keys = b"".join(header + b"\0" + key for header, key in _KEYS.items())
    plaintexts = [_noise(f"plaintext {size}", size) for size in (*range(67), 4200)]
    aads = [_noise(f"aad {number}", number * 7 % 50) for number in range(len(plaintexts))]
    cells = list(map(_seal, plaintexts, aads))
    opened = kernel.open(keys, cells, aads)
    if opened is None or opened.split() != plaintexts:
        raise RuntimeError("the kernel disagrees with the library")

    cell, aad = cells[20], aads[20]
    changed = [cell[:n] + bytes([cell[n] ^ 1 << n % 8]) + cell[n + 1 :] for n in range(len(cell))]
    forgeries = [(forged, aad) for forged in (*changed, cell[:-1])] + [(cell, aad + b"\0")]
    if any(kernel.open(keys, [forged], [aad]) is not None for forged, aad in forgeries):
        raise RuntimeError("the kernel accepts a changed cell")


def _seal(plaintext: bytes, aad: bytes) -> bytes:
    header = list(_KEYS)[len(plaintext) % 2]
    start = header + _noise(f"nonce {len(plaintext)}", 24)
    okm = blake3(start, key=_KEYS[header]).digest(64)
    return start + okm[32:] + AESGCM(okm[:32]).encrypt(bytes(12), plaintext, header + aad)


def _noise(seed: str, size: int) -> bytes:
    return blake3(seed.encode()).digest(size)
