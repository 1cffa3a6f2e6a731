"""One node has one address, whichever of its transports binds first."""

from __future__ import annotations

import errno
from collections.abc import Callable
from typing import TypeVar

from layerkit.kernel import Scope
from layerkit.kernel.errors import ListenError
from layerkit.wire import address

DEFAULT_LISTEN = "127.0.0.1:0"

T = TypeVar("T")


def bind(scope: Scope, bind_at: Callable[[str], T]) -> T:
    """Make a transport's socket at this node's address, or at the first free port of its range."""
    node = scope.identity
    place = node.bound or node.listen or DEFAULT_LISTEN
    if node.bound is not None or (ports := node.ports) is None:
        return bind_at(place)
    # Twice, because two processes that take a port at the same instant may both be refused.
    for number in [*ports, *ports]:
        try:
            return bind_at(address.join(address.split(place)[0], number))
        except ListenError as error:
            if error.errno != errno.EADDRINUSE:
                raise
    raise ListenError(
        f"cannot listen on {place}-{ports[-1]}: all {len(ports)} ports are in use: widen the range"
    )


def settle(scope: Scope, bound: str) -> None:
    """Derive the node's address from where it has come to listen. A wildcard is never used."""
    node = scope.identity
    if node.bound == bound:
        return
    host, port = address.split(bound)
    if node.advertise is not None:
        host, advertised_port = address.split(node.advertise)
        port = advertised_port or port
    elif address.is_wildcard(bound):
        host = scope.runtime.own_host(ipv6=":" in host)
        scope.runtime.log.warning(
            "listening on %s and announcing %s; if peers cannot reach that, set `advertise`",
            bound,
            address.join(host, port),
        )
    scope.announce(address.join(host, port), bound)
