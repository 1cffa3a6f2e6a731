"""One node has one address, whichever of its transports binds first."""

from __future__ import annotations

from layerkit.kernel.kernel import Kernel
from layerkit.wire import address

DEFAULT_LISTEN = "127.0.0.1:0"


def place(node: Kernel) -> str:
    """Where a transport of this node should listen."""
    return node.bound or node.listen or DEFAULT_LISTEN


def settle(node: Kernel, bound: str) -> None:
    """Derive the node's address from where it has come to listen. A wildcard is never used."""
    if node.bound == bound:
        return
    node.bound = bound
    host, port = address.split(bound)
    if node.advertise is not None:
        host, advertised_port = address.split(node.advertise)
        port = advertised_port or port
    elif address.is_wildcard(bound):
        host = node.runtime.own_host(ipv6=":" in host)
        node.runtime.log.warning(
            "listening on %s and announcing %s; if peers cannot reach that, set `advertise`",
            bound,
            address.join(host, port),
        )
    node.address = address.join(host, port)
