"""Host names, and the reasons why a socket cannot be had."""

from __future__ import annotations

import errno
import socket

from layerkit.kernel.errors import ListenError
from layerkit.wire import address

from . import interfaces


def look_up(name: str) -> list[str]:
    """The numeric addresses of `host:port`, IPv4 first. It blocks for a host name."""
    if address.is_numeric(name):
        return [name]
    host, port = address.split(name)
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    numeric = dict.fromkeys(address.join(str(entry[4][0]), port) for entry in found)
    return sorted(numeric, key=lambda each: each.startswith("["))


def bind_address(name: str) -> tuple[str, int]:
    if not (found := look_up(name)):
        raise ListenError(f"cannot listen on {name}: the name has no address")
    host, port = address.split(found[0])
    if (zone := interfaces.zone_of(host)) and not interfaces.index_of(zone):
        raise ListenError(f"cannot listen on {name}: this machine has no interface `{zone}`")
    if not zone and interfaces.needs_zone(host):
        raise ListenError(f"cannot listen on {name}: name its interface, as in [{host}%eth0]")
    return host, port


def listen_error(name: str, error: OSError) -> ListenError:
    causes = {
        errno.EADDRINUSE: "the port is already in use",
        errno.EADDRNOTAVAIL: "that is not an address of this machine",
        errno.EACCES: "permission denied",
    }
    cause = out_of_descriptors(error) or causes.get(error.errno or 0) or error
    refusal = ListenError(f"cannot listen on {name}: {cause}")
    refusal.errno = error.errno
    return refusal


def out_of_descriptors(error: object) -> str | None:
    """The cause and its cure, if that is what the error says."""
    number = getattr(error, "errno", None) or getattr(error, "osError", None)
    if number == errno.EMFILE:
        return "this process has run out of file descriptors: raise `ulimit -n`"
    return "the system has run out of file descriptors" if number == errno.ENFILE else None
