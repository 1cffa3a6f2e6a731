"""Addresses are strings: `host:port`, `[v6]:port`, or `scheme:rest` for a transport that owns that
scheme."""

from __future__ import annotations

import functools
import ipaddress
import re
from collections.abc import Container

import attrs

from layerkit.kernel import ConfigError

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|([\w.-]{1,253})):([0-9]{1,5})")
_ZONE = re.compile(r"%[\w.-]+(?=\])")
_RANGE = re.compile(r"(.+:[0-9]+)-([0-9]+)")
_SCHEME = re.compile(r"([a-z][a-z0-9+-]{0,31}):(?!//|[-0-9\s]*$)[^\0\n]{1,255}")
MAX_RANGE = 1024
#: No address is longer. The bound keeps a peer from filling the cache with long texts.
_MAX_LENGTH = 300


@attrs.frozen
class PortRange:
    """`host:7000-7009`: the address of its first port, and all of their numbers."""

    start: str
    numbers: range

    def __str__(self) -> str:
        return f"{self.start}-{self.numbers[-1]}"


def port_range(text: str) -> PortRange | None:
    """The range that `text` is, if it has that form. Raises `ConfigError`."""
    match = _RANGE.fullmatch(text.strip()) if isinstance(text, str) else None
    if match is None or "/" in text:
        return None
    start = normal(match[1])
    first, last = split(start)[1], int(match[2][:6])
    if not 0 < first <= last <= 65535 or last - first >= MAX_RANGE:
        raise ConfigError(
            f"{text[:80]!r} is not a range of ports: write it as in host:7000-7009, "
            f"with at most {MAX_RANGE} of the ports from 1 to 65535"
        )
    return PortRange(start, range(first, last + 1))


def scheme_of(text: str) -> str | None:
    """The scheme of a text such as `unix:/run/a`, which has no port and is no URL."""
    match = _SCHEME.fullmatch(text) if isinstance(text, str) else None
    return match[1] if match else None


def split(address: str) -> tuple[str, int]:
    """The host and the port. Raises `ConfigError`."""
    match = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
    if match is None or int(match[3]) > 65535 or (match[1] and _ip(match[1]) is None):
        raise ConfigError(
            f"{str(address)[:80]!r} is not an address: write host:port or [v6]:port, "
            "with a port up to 65535"
        )
    return match[1] or match[2], int(match[3])


def join(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def normal(address: str, schemes: Container[str] = ()) -> str:
    """The one spelling of `address`, which may have one of these schemes. Raises `ConfigError`."""
    if schemes and scheme_of(address) in schemes:
        return address
    host, port = split(address.strip() if isinstance(address, str) else address)
    return join(str(_ip(host) or host.lower()), port)


def without_zone(address: str) -> str:
    """A zone, as in `[fe80::1%eth0]:1`, names an interface of one machine and no other."""
    return _ZONE.sub("", address)


def is_address(text: str) -> bool:
    """Whether `text` is a host and a port at which a peer could listen."""
    return isinstance(text, str) and len(text) <= _MAX_LENGTH and _is_address(text)


@functools.lru_cache(maxsize=16384)
def _is_address(text: str) -> bool:
    try:
        return split(text)[1] != 0 and not is_wildcard(text)
    except ConfigError:
        return False


def names_peer(text: str) -> bool:
    """Whether `text` could name a peer on some transport."""
    return is_address(text) or scheme_of(text) is not None


def is_numeric(address: str) -> bool:
    """Whether it needs no look-up, as an IP address and an address with a scheme do not."""
    return _ip_in(address) is not None or scheme_of(address) is not None


def is_wildcard(address: str) -> bool:
    return (ip := _ip_in(address)) is not None and ip.is_unspecified


def is_loopback(address: str) -> bool:
    return (ip := _ip_in(address)) is not None and ip.is_loopback


def _ip_in(address: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    return None if scheme_of(address) else _ip(split(address)[0])


@functools.lru_cache(maxsize=16384)
def _ip(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None
