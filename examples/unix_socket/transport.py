"""A transport whose addresses are `unix:PATH`.

A node dials each peer and sends its events on that stream. The first frame gives the dialler's
address, and the peer then dials back. The peer answers every frame with one byte once it has passed
the frame up. Those bytes tell the sender when to wait, and what a broken link may have lost.
"""

from __future__ import annotations

from collections import deque

import attrs

from layerkit import (
    STOP,
    ChannelClose,
    ChannelInit,
    ConfigError,
    Context,
    Duration,
    Layer,
    Malformed,
    Sendable,
    Size,
    Stop,
    down,
    events,
    notices,
    param,
    up,
)
from layerkit.properties import FLOW_CONTROL, ORDERED, RELIABLE, TRANSPORT, UNICAST, UNIQUE
from layerkit.runtime import Listener, Stream, StreamOptions
from layerkit.toolkit import Watermark

#: The largest payload, and the most bytes that may be under way on one stream.
MAX_PAYLOAD, MAX_UNDER_WAY = 2**24, 2**26
#: Streams that may be open in each direction.
MAX_STREAMS = 1024


@attrs.define
class UnixSockets(Layer):
    """Reliable, ordered links between the processes of one user on one machine."""

    provides = (events.LinkUp, events.LinkDown, events.Blocked, events.Writable, events.Joined)
    gives = (TRANSPORT, UNICAST, RELIABLE, ORDERED, UNIQUE, FLOW_CONTROL)
    hides = ()
    schemes = ("unix",)
    shareable = False

    window: Size = param(2**18, "unacknowledged bytes at which a link is blocked", least=1)
    redial: Duration = param(0.5, "the pause before a wanted link is dialled again", least=0.01)

    listener: Listener | None = attrs.field(default=None, init=False)
    links: dict[str, Outgoing] = attrs.field(factory=dict, init=False)
    incoming: dict[Incoming, None] = attrs.field(factory=dict, init=False)
    #: The peers to keep a link to, and whether `Join` waits for the first of them.
    wanted: dict[str, None] = attrs.field(factory=dict, init=False)
    is_joining: bool = attrs.field(default=False, init=False)
    is_paused: bool = attrs.field(default=False, init=False)

    def payload_limit(self, below: int) -> int:
        return MAX_PAYLOAD

    @up(ChannelInit)
    def listen(self, event: ChannelInit, ctx: Context) -> None:
        place = ctx.identity.listen or ""
        if not place.startswith("unix:"):
            raise ConfigError("listen: this transport needs an address such as unix:/run/app/a")
        self.listener = ctx.runtime.listen(place, lambda: Incoming(self, ctx), StreamOptions())
        ctx.announce(self.listener.address)
        ctx.every(self.redial, lambda: [self.link(peer, ctx) for peer in self.wanted])

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        if self.listener is not None:
            self.listener.close()
        for end in (*self.links.values(), *self.incoming):
            end.stream.close()

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop:
        data, peers = ctx.encode(event), [event.to] if event.to else [*self.links | self.wanted]
        for peer in dict.fromkeys(peers or [None]):
            link = None if peer is None else self.link(peer, ctx)
            if link is not None and link.size < MAX_UNDER_WAY:
                link.send(data, event.is_message)
                continue
            ctx.drop(event, "no_link")
            if event.is_message:
                ctx.notify(notices.Undelivered(peer, 1, 0, "there is no link that can take it"))
        return STOP

    @down(events.Join, events.ContactsChanged)
    def join(self, event: events.Join | events.ContactsChanged, ctx: Context) -> None:
        """These come only if no layer above keeps the membership."""
        self.is_joining |= isinstance(event, events.Join)
        for peer in event.contacts:
            self.connect(events.Connect(peer), ctx)

    @down(events.Connect)
    def connect(self, event: events.Connect, ctx: Context) -> None:
        self.wanted[event.peer] = None
        self.link(event.peer, ctx)

    @down(events.Disconnect)
    def disconnect(self, event: events.Disconnect, ctx: Context) -> None:
        self.wanted.pop(event.peer, None)

    @down(events.PauseReading, events.ResumeReading)
    def pause_or_resume(self, event: object, ctx: Context) -> None:
        self.is_paused = isinstance(event, events.PauseReading)
        for each in self.incoming:
            ctx.soon(each.pass_up)

    @down(events.Flush)
    def flush(self, event: events.Flush, ctx: Context) -> None:
        for link in self.links.values():
            event.report(link.messages)

    def link(self, peer: str, ctx: Context) -> Outgoing | None:
        if peer not in self.links and len(self.links) < MAX_STREAMS and peer.startswith("unix:"):
            self.links[peer] = Outgoing(self, ctx, peer)
        return self.links.get(peer)


class End:
    """A `StreamHandler`. The runtime calls it from outside the layer, so it enters by `soon`."""

    stream: Stream

    def __init__(self, layer: UnixSockets, ctx: Context) -> None:
        self.layer, self.ctx = layer, ctx

    def connected(self, stream: Stream) -> None:
        self.stream = stream
        self.ctx.soon(self.opened)

    def received(self, data: bytes) -> None:
        self.ctx.soon(self.read, data)

    def lost(self, reason: str) -> None:
        self.ctx.soon(self.ended, reason)

    def stalled(self) -> None:
        """The window bounds what is written, so the socket's own signals are not needed."""

    drained = stalled

    def opened(self) -> None: ...

    def read(self, data: bytes) -> None: ...

    def ended(self, reason: str) -> None: ...


class Outgoing(End):
    def __init__(self, layer: UnixSockets, ctx: Context, peer: str) -> None:
        super().__init__(layer, ctx)
        self.peer, self.mark = peer, Watermark(layer.window)
        #: The size of each unacknowledged frame and whether it is a message, and their totals.
        self.under_way: deque[tuple[int, bool]] = deque()
        self.size = self.messages = 0
        #: The frames that wait for the stream to open; None once it has.
        self.early: list[bytes] | None = []
        self.stream = ctx.runtime.connect(peer, self, StreamOptions())
        self.send(ctx.address.encode(), False)

    def send(self, data: bytes, is_message: bool) -> None:
        frame = len(data).to_bytes(4) + data
        self.stream.write(frame) if self.early is None else self.early.append(frame)
        self.under_way.append((len(frame), is_message))
        self.size, self.messages = self.size + len(frame), self.messages + is_message
        self.regulate()

    def opened(self) -> None:
        self.stream.write(b"".join(self.early or ()))
        self.early = None
        self.ctx.up(events.LinkUp(self.peer))

    def read(self, data: bytes) -> None:
        for _ in range(min(len(data), len(self.under_way))):
            size, is_message = self.under_way.popleft()
            self.size, self.messages = self.size - size, self.messages - is_message
        self.regulate()
        if self.layer.is_joining:  # The peer has read who this node is.
            self.layer.is_joining = False
            self.ctx.up(events.Joined())

    def ended(self, reason: str) -> None:
        del self.layer.links[self.peer]
        if self.messages:
            self.ctx.drop(None, "link_down", self.messages)
            self.ctx.notify(notices.Undelivered(self.peer, 0, self.messages, reason))
        self.ctx.up(events.LinkDown(self.peer, reason))
        self.size = 0
        self.regulate()

    def regulate(self) -> None:
        if self.mark.update(self.size):
            self.ctx.up(self.mark.event(self.peer))


class Incoming(End):
    def __init__(self, layer: UnixSockets, ctx: Context) -> None:
        super().__init__(layer, ctx)
        self.peer: str | None = None
        self.buffer = bytearray()

    def opened(self) -> None:
        self.layer.incoming[self] = None
        if len(self.layer.incoming) > MAX_STREAMS:
            self.refuse("too_many_streams")

    def read(self, data: bytes) -> None:
        self.buffer += data
        if len(self.buffer) > 2 * MAX_UNDER_WAY:
            self.refuse("overrun")
        self.pass_up()

    def pass_up(self) -> None:
        """One frame at a time, so that a pause takes effect at once."""
        end = 4 + int.from_bytes(self.buffer[:4])
        if self.layer.is_paused or len(self.buffer) < end:
            return
        frame = bytes(self.buffer[4:end])
        del self.buffer[:end]
        self.stream.write(b"+")
        self.ctx.soon(self.pass_up)
        if self.peer is None:
            self.peer = frame[:256].decode(errors="replace")
            self.layer.link(self.peer, self.ctx)
            return
        try:
            event = self.ctx.decode(frame)
        except Malformed:
            self.ctx.drop(None, "malformed")
        else:
            event.source = self.peer
            self.ctx.up(event)

    def refuse(self, reason: str) -> None:
        self.ctx.drop(None, reason)
        self.stream.abort()
        self.buffer.clear()
        self.ended(reason)

    def ended(self, reason: str) -> None:
        self.layer.incoming.pop(self, None)
