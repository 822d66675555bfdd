"""Keys for tests."""

from sqla_searchcrypt import Keyring

KEY_1, KEY_2, KEY_3 = (bytes(range(start, start + 32)) for start in (0, 64, 128))
RING = Keyring({1: KEY_1})
