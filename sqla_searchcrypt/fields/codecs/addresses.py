"""Encodes the addresses of PostgreSQL's INET."""

from contextlib import suppress
from ipaddress import (
    IPv4Address,
    IPv4Interface,
    IPv4Network,
    IPv6Address,
    IPv6Interface,
    IPv6Network,
    ip_address,
    ip_interface,
)
from typing import Any

from sqla_searchcrypt.errors import InvalidValue
from sqla_searchcrypt.fields.codecs.codec import Codec, wrong_type

_TAKEN = (str, IPv4Address, IPv6Address, IPv4Network, IPv6Network)
_ADDRESS_BYTES = {4: 4, 6: 16}
_MAX_SPELLING = 100


class InetCodec(Codec):
    """The IP version, the prefix's length, and the address as a big-endian number of 16 bytes.

    This is also the canonical form. A value comes back as an address, or as an interface where
    its prefix is not the whole address.
    """

    kind = "inet"
    python_type = object
    compares_as_is = False
    probes = (
        ip_address("192.0.2.1"),
        ip_interface("198.51.100.7/24"),
        ip_address("2001:db8::1"),
        ip_interface("2001:db8:1::7/48"),
    )

    def encode(self, value: Any) -> bytes:
        host = _interface(value)
        return bytes([host.version, host.network.prefixlen]) + int(host).to_bytes(16)

    def decode(self, data: bytes) -> IPv4Address | IPv6Address:
        if len(data) == 18 and data[0] in _ADDRESS_BYTES:
            packed = data[-_ADDRESS_BYTES[data[0]] :]
            with suppress(ValueError):
                is_host = data[1] == 8 * len(packed)
                return ip_address(packed) if is_host else ip_interface((packed, data[1]))
        raise self._undecodable()

    def canonical(self, value: Any) -> bytes:
        return self.encode(value)

    def comparable(self, value: Any) -> tuple[int, ...]:
        host = _interface(value)
        return host.version, int(host.network.network_address), host.network.prefixlen, int(host)


def _interface(value: object) -> IPv4Interface | IPv6Interface:
    if not isinstance(value, _TAKEN):
        raise wrong_type(value, "an IP address or its text")
    text = str(value)
    # A scope, as in fe80::1%eth0, would be lost.
    if len(text) <= _MAX_SPELLING and "%" not in text:
        with suppress(ValueError):
            return ip_interface(text)
    raise InvalidValue("the value is not an IP address with an optional prefix length")
