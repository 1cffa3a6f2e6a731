"""What `dsr` sends."""

from __future__ import annotations

import functools

import attrs

from layerkit.kernel import Sendable
from layerkit.wire import address

Route = tuple[str, ...]
Link = tuple[str, str]

#: Hops in a route, and characters in all of its addresses.
MAX_HOPS, MAX_ROUTE_TEXT = 32, 1536
#: Seconds for which a packet may wait for a route, whatever it asks for.
MAX_PATIENCE = 3600


@functools.lru_cache(maxsize=8192)
def _is_address(text: str) -> bool:
    return address.is_address(text)


def route_fault(route: Route) -> str | None:
    """Why this cannot be a route, as a reason for a drop."""
    if not 0 < len(route) <= MAX_HOPS + 1 or len("".join(route)) > MAX_ROUTE_TEXT:
        return "bad_route"
    return _fault(route)


@functools.lru_cache(maxsize=4096)
def _fault(route: Route) -> str | None:
    if not all(map(_is_address, route)):
        return "bad_route"
    return "looping_route" if len(set(route)) < len(route) else None


@attrs.define
class Request(Sendable):
    """Asks for a route to `target`, and records the way that it has come."""

    wire_name = "dsr.request"
    is_control = True

    route: Route
    target: str
    incarnation: int
    number: int
    #: Further hops that it may make.
    ttl: int
    #: Links that its origin knows to be broken, so that no cache answers with them.
    broken: tuple[Link, ...] = ()
    #: It was sent straight to `target`, so whoever gets it goes by that name.
    direct: bool = False


@attrs.define
class SourceRouted(Sendable):
    """The base of the packets that follow `route`, from its first node to its last."""

    route: Route
    #: What the next hop is to acknowledge; zero where the link does that.
    serial: int


@attrs.define
class Data(SourceRouted):
    """An event of a layer above. A route of one node is a broadcast to its neighbours."""

    wire_name = "dsr.data"

    #: The first sender, once another node has salvaged it.
    origin: str | None
    incarnation: int
    number: int
    #: Milliseconds for which it may still wait for a route.
    patience: int
    salvaged: int
    #: `OWN`, `UPKEEP`, `ORDINARY` or `NEARBY`.
    kind: int
    body: bytes


#: What a `Data` carries: one of the three events below; upkeep of a layer above; anything else
#: for one node; or something for every neighbour.
OWN, UPKEEP, ORDINARY, NEARBY = range(4)


@attrs.define
class Hello(Sendable):
    """From a joiner to its contact."""

    wire_name = "dsr.hello"
    is_control = True


@attrs.define
class Welcome(Sendable):
    wire_name = "dsr.welcome"
    is_control = True


@attrs.define
class Returned(Sendable):
    """Back to its first sender goes what a relay found no way for."""

    wire_name = "dsr.returned"
    is_control = True

    target: str
    body: bytes


@attrs.define
class Reply(SourceRouted):
    """Goes back the way that a request came."""

    wire_name = "dsr.reply"
    is_control = True

    #: The request's target, as it was named.
    target: str
    #: The way on from the node that replies, if that is not the target; and the seconds since
    #: each of its links was known to work.
    onward: Route = ()
    ages: tuple[float, ...] = ()


@attrs.define
class Error(SourceRouted):
    """The first node of the route cannot reach `neighbour` any more."""

    wire_name = "dsr.error"
    is_control = True

    neighbour: str


@attrs.define
class Ack(Sendable):
    wire_name = "dsr.ack"
    is_control = True

    serials: tuple[int, ...]


@attrs.define
class Beacon(Sendable):
    """Keeps neighbours known to each other where there is no radio."""

    wire_name = "dsr.beacon"
    is_control = True

    #: Some of the sender's neighbours, and the seconds since each was heard.
    neighbours: Route
    ages: tuple[float, ...]
    #: Whether the sender has yet to hear from the receiver, and whether it is closing.
    asks: bool = False
    leaving: bool = False
