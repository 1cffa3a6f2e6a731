"""A link between every two members."""

from __future__ import annotations

import attrs

from layerkit import (
    STOP,
    Context,
    Duration,
    Layer,
    Message,
    Sendable,
    Stop,
    down,
    events,
    param,
    up,
)
from layerkit.properties import (
    GROUP,
    MEMBERSHIP,
    ORDERED,
    PUBSUB,
    RELIABLE,
    UNICAST,
    VIEWS,
    Property,
)

from .events import Searching

MESH = Property("mesh", "Every member has a link to every other.", once=True, sees=Message)
#: Raft must see its links as they are, so no layer below it may keep a group of its own.
RELAYING = (GROUP, MEMBERSHIP, PUBSUB, VIEWS)
#: Seconds after which an address that has neither answered nor refused counts as tried.
GRACE = 2.0


@attrs.define
class Peers(Sendable):
    """To a newly linked peer: the others to which the sender is linked."""

    wire_name = "mesh.peers"
    is_control = True

    addresses: list[str]


@attrs.define
class Mesh(Layer):
    """Keeps a link to each contact, and to every node that a linked peer knows.

    So one contact is enough to reach a whole group, of up to some tens of processes.
    """

    provides = (Peers, Searching, events.Joined)
    gives = (MESH,)
    needs = (RELIABLE, ORDERED, UNICAST)
    excludes = RELAYING
    hides = ()
    shareable = False

    forget_after: Duration = param(
        60.0, "how long a lost peer that is no contact is dialled again", least=0
    )
    max_peers: int = param(256, "the most nodes that are dialled", least=1)

    _contacts: tuple[str, ...] = attrs.field(default=(), init=False)
    _linked: dict[str, None] = attrs.field(factory=dict, init=False)
    #: Each address that is dialled, and when it was last wanted or linked.
    _dialled: dict[str, float] = attrs.field(factory=dict, init=False)
    _untried: dict[str, None] = attrs.field(factory=dict, init=False)
    #: Whether `Join` has come, and whether it has been answered.
    _knows_contacts: bool = attrs.field(default=False, init=False)
    _has_joined: bool = attrs.field(default=False, init=False)

    @down(events.Join, events.ContactsChanged)
    def join(self, event: events.Join | events.ContactsChanged, ctx: Context) -> Stop:
        before, self._contacts, self._knows_contacts = self._contacts, event.contacts, True
        for peer in before:
            self._forget(ctx, peer)
        self._dial(ctx, event.contacts)
        return STOP

    @up(Peers)
    def introduced(self, event: Peers, ctx: Context) -> Stop:
        self._dial(ctx, tuple(each for each in event.addresses if each != ctx.address))
        return STOP

    @up(events.LinkUp)
    def linked(self, event: events.LinkUp, ctx: Context) -> None:
        def found(query: events.AddressQuery) -> None:
            self._tried(ctx, (event.peer, *query.addresses))

        ctx.down(Peers([each for each in self._linked if each != event.peer], to=event.peer))
        self._linked[event.peer] = None
        ctx.soon(self._dial, ctx, (event.peer,))  # Its report must not overtake `LinkUp`.
        ctx.down(query := events.AddressQuery(event.peer))
        ctx.soon(found, query)

    @up(events.LinkDown)
    def unlinked(self, event: events.LinkDown, ctx: Context) -> None:
        self._linked.pop(event.peer, None)
        if event.peer in self._dialled:
            self._dialled[event.peer] = ctx.now
            self._forget_later(ctx, event.peer, self.forget_after if event.failed else 0)
        ctx.soon(self._tried, ctx, (event.peer,))

    def _dial(self, ctx: Context, addresses: tuple[str, ...]) -> None:
        new = [each for each in dict.fromkeys(addresses) if each not in self._dialled]
        room = max(0, self.max_peers - len(self._dialled))
        ctx.drop(None, "too_many_peers", len(new[room:]))
        for peer in new[:room]:
            self._dialled[peer] = ctx.now
            ctx.down(events.Connect(peer))
        if untried := tuple(each for each in new[:room] if each not in self._linked):
            self._untried.update(dict.fromkeys(untried))
            ctx.after(GRACE, lambda: self._tried(ctx, untried))
        self._report(ctx)

    def _tried(self, ctx: Context, addresses: tuple[str, ...]) -> None:
        if tried := [each for each in dict.fromkeys(addresses) if each in self._untried]:
            for each in tried:
                del self._untried[each]
            self._report(ctx)

    def _report(self, ctx: Context) -> None:
        if not self._knows_contacts:
            return
        ctx.up(Searching(tuple(self._untried)))
        if not (self._has_joined or self._untried) and (self._linked or not self._contacts):
            self._has_joined = True
            ctx.up(events.Joined())

    def _forget_later(self, ctx: Context, peer: str, seconds: float) -> None:
        def expire() -> None:
            if self._dialled.get(peer) == since:
                self._forget(ctx, peer)

        since = self._dialled[peer]
        ctx.after(seconds, expire)

    def _forget(self, ctx: Context, peer: str) -> None:
        if peer in self._dialled and peer not in self._linked and peer not in self._contacts:
            del self._dialled[peer]
            ctx.down(events.Disconnect(peer))
