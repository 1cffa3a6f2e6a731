"""Counts the hops to a peer, with no privileges."""

from __future__ import annotations

import socket

from . import forking, interfaces, names

MAX_HOPS = 32
#: Seconds for which one attempt waits: some routers drop an expired packet without a word.
PATIENCE = 0.4


def count(name: str) -> int | None:
    """The least time-to-live with which a TCP connection to `name` is made. It blocks."""
    found = names.look_up(name)
    if not found or not _reaches(found[0], MAX_HOPS):
        return None
    too_few, enough = 0, MAX_HOPS
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if _reaches(found[0], middle) else (middle, enough)
    return enough


def _reaches(place: str, limit: int) -> bool:
    ipv6 = place.startswith("[")
    try:
        with socket.socket(socket.AF_INET6 if ipv6 else socket.AF_INET) as probe:
            forking.close_in_child(probe)
            if ipv6:
                probe.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, limit)
            else:
                probe.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, limit)
            probe.settimeout(PATIENCE)
            probe.connect(interfaces.socket_address(interfaces.in_own_zone(place, "")))
    except OSError:
        return False
    return True
