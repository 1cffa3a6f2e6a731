"""Host names, and this machine's own addresses."""

from __future__ import annotations

import errno
import ipaddress
import socket

from layerkit.kernel.errors import ListenError
from layerkit.wire import address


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
    return address.split(found[0])


def listen_error(name: str, error: OSError) -> ListenError:
    causes = {
        errno.EADDRINUSE: "the port is already in use",
        errno.EADDRNOTAVAIL: "that is not an address of this machine",
        errno.EACCES: "permission denied",
    }
    return ListenError(f"cannot listen on {name}: {causes.get(error.errno or 0, error)}")


def own_host(ipv6: bool) -> str:
    """This machine's first address that others could reach, or else loopback."""
    import ifaddr

    for adapter in ifaddr.get_adapters():
        for each in adapter.ips:
            ip = ipaddress.ip_address(each.ip if isinstance(each.ip, str) else each.ip[0])
            if (ip.version == 6) == ipv6 and not (ip.is_loopback or ip.is_link_local):
                return str(ip)
    return "::1" if ipv6 else "127.0.0.1"
