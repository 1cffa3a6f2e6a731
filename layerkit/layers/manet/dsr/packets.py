"""What `dsr` sends, and the check that every route from the wire must pass."""

from __future__ import annotations

import functools

import attrs

from layerkit.kernel import Sendable
from layerkit.wire import address

Route = tuple[str, ...]
Link = tuple[str, str]
#: A node of a multicast tree: its address; its parent's place among the branches, counted from 1,
#: or 0 for the sender; tenths of a second since their link worked; and whether it is a target.
Branch = tuple[str, int, int, bool]
#: A parent, the highest `Fork.serial` that was taken from it, and a bit for that and each before.
TreeAck = tuple[str, int, int]

#: Hops in a route, and characters in all of its addresses.
MAX_HOPS, MAX_ROUTE_TEXT = 32, 1536
#: Seconds for which a packet may wait for a route, whatever it asks for.
MAX_WAIT = 3600
#: Nodes in a multicast tree.
MAX_BRANCHES = 64

is_address = functools.lru_cache(maxsize=8192)(address.is_address)


def route_fault(route: Route) -> str | None:
    """Why this cannot be a route, as a reason for `ctx.drop`; or None if it can."""
    if not 0 < len(route) <= MAX_HOPS + 1 or len("".join(route)) > MAX_ROUTE_TEXT:
        return "bad_route"
    return _fault(route)


@functools.lru_cache(maxsize=4096)
def _fault(route: Route) -> str | None:
    if not all(map(is_address, route)):
        return "bad_route"
    return "looping_route" if len(set(route)) < len(route) else None


@attrs.define
class RouteRequest(Sendable):
    """Asks for a route to `target`. `route` is the path that it has taken from its initiator."""

    wire_name = "dsr.request"
    is_control = True

    route: Route
    target: str
    incarnation: int
    number: int
    #: Further hops that it may make.
    ttl: int
    #: Links that its initiator knows to be broken, so that no cache answers with them.
    broken: tuple[Link, ...] = ()
    #: It was sent straight to `target`, so its receiver answers, whatever its own address.
    direct: bool = False
    #: Whether the node that transmits it reads a `Fork`. So also in the other packets.
    reads_trees: bool = False


@attrs.define
class SourceRouted(Sendable):
    """The base of the packets that follow `route`, from its first node to its last."""

    route: Route
    #: The number that the next hop is to acknowledge; zero where the link layer confirms hops.
    ack_id: int


@attrs.frozen
class Fork:
    """What a packet that goes down a multicast tree has besides its route, which then is only the
    path from its source to its sender, and on to the child if it is for one child alone."""

    #: The tree below the sender, parents first.
    branches: tuple[Branch, ...]
    #: The number under which the children acknowledge a broadcast; zero in a unicast.
    serial: int
    acks: tuple[TreeAck, ...]


@attrs.define
class DsrData(SourceRouted):
    """An event of a layer above. A route of one node is a broadcast to its neighbours."""

    wire_name = "dsr.data"

    #: The original source, if a relay has salvaged the packet and so given it a new route.
    origin: str | None
    incarnation: int
    number: int
    #: Milliseconds for which it may still wait for a route.
    wait_ms: int
    salvaged: int
    kind: int
    body: bytes
    reads_trees: bool = False
    #: Whether each relay is to show the event to its layers above, as with IP's router alert.
    alerts: bool = False
    fork: Fork | None = None

    @property
    def first_sender(self) -> str:
        return self.origin or self.route[0]


#: The `kind` of a `DsrData`. It carries one of the three events below; a control event of a layer
#: above; any other event for one node; or an event for every neighbour.
INTERNAL, CONTROL, UNICAST, BROADCAST = range(4)


@attrs.define
class JoinHello(Sendable):
    """From a joiner to its contact."""

    wire_name = "dsr.hello"
    is_control = True


@attrs.define
class JoinWelcome(Sendable):
    """The contact's answer, upon which the joiner is ready."""

    wire_name = "dsr.welcome"
    is_control = True


@attrs.define
class ReturnedPacket(Sendable):
    """Brings back to its source a packet for which a relay found no route."""

    wire_name = "dsr.returned"
    is_control = True

    target: str
    body: bytes


@attrs.define
class RouteReply(SourceRouted):
    """Answers a route request, along the reverse of the request's path."""

    wire_name = "dsr.reply"
    is_control = True

    #: The request's target, as it was named.
    target: str
    #: In a reply from a cache: the rest of the route to the target, and the seconds since each of
    #: its links was known to work.
    onward: Route = ()
    ages: tuple[float, ...] = ()
    reads_trees: bool = False


@attrs.define
class RouteError(SourceRouted):
    """The first node of the route cannot reach `neighbour` any more."""

    wire_name = "dsr.error"
    is_control = True

    neighbour: str


@attrs.define
class HopAck(Sendable):
    wire_name = "dsr.ack"
    is_control = True

    ack_ids: tuple[int, ...]


@attrs.define
class Beacon(Sendable):
    """Tells a neighbour that the sender is alive, on a link that does not report failures."""

    wire_name = "dsr.beacon"
    is_control = True

    #: Some of the sender's neighbours, and the seconds since each was heard.
    neighbours: Route
    ages: tuple[float, ...]
    #: Whether the sender asks for a beacon in return, and whether it is closing.
    asks: bool = False
    leaving: bool = False
    reads_trees: bool = False
