"""Each marked line must be an error. If the package's types were lost, none would be."""

from sqla_searchcrypt import BlindIndex, Encrypted, Keyring, OPEInteger

BlindIndex(bits="12")  # wrong
Encrypted(str)  # wrong
Keyring({1: "a passphrase"})  # wrong
OPEInteger(bit=16)  # wrong
