"""Links that retransmit until they are acknowledged."""

import attrs

from layerkit import STOP, Context, Duration, Layer, Sendable, Stop, down, events, param, up
from layerkit.notices import Undelivered
from layerkit.properties import LOOPBACK, RELIABLE, UNICAST, UNIQUE
from layerkit.toolkit import DuplicateFilter, new_incarnation


@attrs.define
class Packet(Sendable):
    incarnation: int
    number: int
    body: bytes


@attrs.define
class PacketAck(Sendable):
    is_control = True
    incarnation: int
    number: int


@attrs.define
class _Link:
    sent: int = 0
    #: Each packet that has not been acknowledged, and whether it carries a message.
    unacknowledged: dict[int, tuple[Packet, bool]] = attrs.Factory(dict)


@attrs.define
class StubbornLinks(Layer):
    """Delivers each event once to a peer that stays up, in any order. An event for all goes to
    every member, this node included. Control events are sent only once."""

    provides = (Packet, PacketAck)
    needs = (UNICAST,)
    gives = (RELIABLE, UNIQUE, LOOPBACK)
    hides = (Sendable,)
    shareable = False

    retry: Duration = param(0.1, "the time between retransmissions", least=0.001)
    capacity: int = param(1024, "packets that may await one peer's acknowledgement", least=1)

    _incarnation: int = attrs.field(default=0, init=False)
    _links: dict[str, _Link] = attrs.field(factory=dict, init=False)
    _seen: DuplicateFilter = attrs.field(factory=DuplicateFilter, init=False)

    def on_open(self, ctx: Context) -> None:
        self._incarnation = new_incarnation(ctx)  # So that numbers can start again after a crash.
        ctx.every(self.retry, lambda: self._retransmit(ctx))

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop:
        for peer in [ctx.address, *ctx.contacts] if event.to is None else [event.to]:
            if peer == ctx.address:
                own = ctx.decode(ctx.encode(event))  # A copy, as a peer would get.
                own.source = peer
                ctx.up(own)
            elif event.is_control:
                ctx.down(event.copy_to(peer))
            else:
                self._transmit(event, peer, ctx)
        return STOP

    @up(Packet)
    def receive(self, packet: Packet, ctx: Context) -> Stop:
        ctx.down(PacketAck(packet.incarnation, packet.number, to=packet.source))
        if not self._seen.add((packet.source or "", packet.incarnation), packet.number):
            return ctx.drop(packet, "duplicate")
        ctx.up(packet.unwrap(ctx.decode(packet.body)))
        return STOP

    @up(PacketAck)
    def acknowledged(self, ack: PacketAck, ctx: Context) -> Stop:
        if ack.incarnation == self._incarnation and ack.source in self._links:
            self._links[ack.source].unacknowledged.pop(ack.number, None)
        return STOP

    @down(events.Flush)
    def flush(self, flush: events.Flush, ctx: Context) -> None:
        """`close` waits while a link has unacknowledged messages."""
        for link in self._links.values():
            flush.report(sum(is_message for _, is_message in link.unacknowledged.values()))

    def _transmit(self, event: Sendable, peer: str, ctx: Context) -> None:
        link = self._links.setdefault(peer, _Link())
        if len(link.unacknowledged) >= self.capacity:
            oldest, is_message = link.unacknowledged.pop(next(iter(link.unacknowledged)))
            ctx.drop(oldest, "unacknowledged")
            if is_message:
                ctx.notify(Undelivered(peer, 0, 1, "it has acknowledged nothing for too long"))
        packet = Packet(self._incarnation, link.sent, ctx.encode(event), to=peer)
        link.unacknowledged[link.sent] = packet, event.is_message
        link.sent += 1
        ctx.down(packet.copy())

    def _retransmit(self, ctx: Context) -> None:
        for link in self._links.values():
            for packet, _ in link.unacknowledged.values():
                ctx.down(packet.copy())
