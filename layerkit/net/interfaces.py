"""This machine's interfaces: their addresses, their state, and the zones of link-local ones."""

from __future__ import annotations

import contextlib
import ipaddress
import socket
import struct
import sys
from pathlib import Path

from layerkit.wire import address

# From Linux's <linux/sockios.h> and <net/if.h>.
_GET_FLAGS, _UP, _RUNNING = 0x8913, 0x1, 0x40


def hosts() -> list[tuple[str, str]]:
    """Each address of this machine, with the name of its interface."""
    import ifaddr

    return [
        (each.ip if isinstance(each.ip, str) else each.ip[0], adapter.name)
        for adapter in ifaddr.get_adapters()
        for each in adapter.ips
    ]


def own_host(ipv6: bool) -> str:
    """The address that others are most likely to reach, or else loopback.

    An interface that is down is passed over. One with a carrier comes before one without, and then
    the one with the default route. A link-local address is the last resort.
    """
    default, ranked = _default_interfaces(ipv6), []
    for host, interface in hosts():
        ip, flags = ipaddress.ip_address(host), _flags(interface)
        if (ip.version == 6) == ipv6 and not ip.is_loopback and flags & _UP:
            has_carrier = bool(flags & _RUNNING)
            if has_carrier or not ip.is_link_local:
                rank = not ip.is_link_local, has_carrier, interface in default
                ranked.append((rank, f"{host}%{interface}" if needs_zone(host) else host))
    if not ranked:
        return "::1" if ipv6 else "127.0.0.1"
    return max(ranked, key=lambda rank_and_host: rank_and_host[0])[1]


def needs_zone(host: str) -> bool:
    return ":" in host and ipaddress.ip_address(host).is_link_local


def zone_of(host: str) -> str:
    return host.partition("%")[2]


def index_of(zone: str) -> int:
    """Zero if this machine has no such interface."""
    try:
        return int(zone) if zone.isdigit() else socket.if_nametoindex(zone)
    except OSError:
        return 0


def in_own_zone(place: str, own_zone: str) -> str:
    """A peer's link-local address, as this machine must write it.

    Peers announce the zone of their own machine. A node that listens in a zone reaches them
    through that one. Any other takes the given zone if it can, and else that of its own address.
    """
    host, port = address.split(place)
    if not needs_zone(host):
        return place
    zone = own_zone or zone_of(host)
    if not index_of(zone):
        zone = zone_of(own_host(ipv6=True))
    return address.join(f"{host.partition('%')[0]}%{zone}", port) if zone else place


def socket_address(place: str) -> tuple[str, int] | tuple[str, int, int, int]:
    """A numeric address as `bind` and `sendto` take it."""
    host, port = address.split(place)
    bare, _, zone = host.partition("%")
    return (bare, port, 0, index_of(zone)) if zone else (host, port)


def _flags(interface: str) -> int:
    """Only Linux is asked. Elsewhere every interface that has an address counts as running."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as any_socket:
            answer = fcntl.ioctl(any_socket, _GET_FLAGS, struct.pack("16s24x", interface.encode()))
            return int(struct.unpack_from("16xH", answer)[0])
    return _UP | _RUNNING


def _default_interfaces(ipv6: bool) -> set[str]:
    """Those with a default route, where the system lists its routes in /proc."""
    try:
        table = Path("/proc/thread-self/net", "ipv6_route" if ipv6 else "route").read_text()
    except (OSError, UnicodeError):
        return set()
    rows = [line.split() for line in table.splitlines()]
    if ipv6:
        return {row[-1] for row in rows if row[1] == "00"}  # The length of the prefix.
    return {row[0] for row in rows if row[7] == "00000000"}  # The mask.
