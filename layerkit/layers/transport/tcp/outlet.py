"""One channel's place on the node's port."""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING

from layerkit.kernel import Context, Malformed, Message, Sendable
from layerkit.kernel.notices import Undelivered
from layerkit.layers.common.events import LinkDown
from layerkit.layers.common.join_barrier import JoinBarrier
from layerkit.wire import address
from layerkit.wire.codec import encoder, unpack

from ..intake import reject
from . import records
from .lane import ControlRecord, Lane
from .port import Port

if TYPE_CHECKING:
    from .layer import Tcp

#: Seconds between complaints to peers whose stacks do not fit.
COMPLAINT_PERIOD = 1.0

_encode_message = encoder(Message)


class Outlet:
    __slots__ = (
        "_codec",
        "_complained",
        "barrier",
        "channel",
        "ctx",
        "held",
        "idle_timeout",
        "lanes",
        "max_buffer",
        "max_frame",
        "number",
        "patience",
        "paused",
        "peers",
        "port",
        "received",
        "sent",
        "window",
    )

    def __init__(self, port: Port, ctx: Context, settings: Tcp) -> None:
        self.port, self.ctx, self.channel = port, ctx, ctx.channel
        self._codec = ctx.bound.codec
        self.number = next(port.lane_numbers)
        self.window = settings.lane_window
        self.max_frame, self.max_buffer = settings.max_frame, settings.max_buffer
        self.patience, self.idle_timeout = settings.patience, settings.idle_timeout
        #: Every lane, under each of its names; and the open ones, by the peer's own address.
        self.lanes: dict[str, Lane] = {}
        self.peers: dict[str, Lane] = {}
        self.barrier = JoinBarrier(ctx, self.peers, self.transmit)
        self.paused = False
        self.sent = self.received = 0
        #: Frames that wait for the application: the peer, its lane while that lives, the body.
        self.held: deque[tuple[str, Lane | None, bytes]] = deque()
        self._complained = -COMPLAINT_PERIOD

    def lane(self, peer: str) -> Lane | None:
        """The lane to `peer`, made if need be. If it cannot be, the layers above are told."""
        if peer in self.lanes:
            return self.lanes[peer]
        place, _, partner = peer.partition("/")
        valid = address.is_address(place)
        if valid and (link := self.port.link(place)) is not None:
            lane = link.lane(self, "" if partner == self.channel else partner)
            lane.also_called(peer)
            return lane
        self.ctx.up(LinkDown(peer, "too many links" if valid else "not an address"))
        return None

    def send_or_hold(self, event: Sendable) -> None:
        if not self.barrier.holds(event):
            self.transmit(event)
        elif event.to is not None and (lane := self.lane(event.to)) and not lane.remote:
            lane.wait(patiently=True)

    def transmit(self, event: Sendable) -> None:
        if type(event) is Message:
            record = _encode_message(event)
        elif event.is_message:
            record = self._codec.encode(event)
        else:
            record = ControlRecord(self._codec.encode(event))
        self.sent += 1
        if event.to is None:
            for each in self.peers.values():
                each.put(record)
        elif (lane := self.lanes.get(event.to) or self.lane(event.to)) is not None:
            lane.put(record)
        else:
            self.ctx.drop(event, "no_link")
            if event.is_message:
                self.ctx.notify(Undelivered(event.to, 1, 0, "no link can be made to it"))

    def resume(self) -> None:
        if self.held and not self.paused:
            peer, lane, body = self.held.popleft()
            try:
                self.deliver(peer, body)
            except Malformed:
                self.ctx.drop(None, "garbage")
            if lane is not None:
                lane.held -= len(body)
                lane.took(len(body), has_messages=True)
            self.ctx.soon(self.resume)

    def orphan(self, lane: Lane) -> None:
        """What has arrived over a lane is still delivered after it ends, if there is room."""
        if not lane.held:
            return
        room = sum(len(body) for _, owner, body in self.held if owner is None) < self.max_buffer
        kept: deque[tuple[str, Lane | None, bytes]] = deque()
        for peer, owner, body in self.held:
            if owner is not lane or room:
                kept.append((peer, None if owner is lane else owner, body))
            else:
                self.ctx.drop(None, "unread_frame")
        self.held = kept

    def complain(self, peer: str, detail: str) -> None:
        lane = self.peers.get(peer)
        if lane is not None and self.ctx.now - self._complained >= COMPLAINT_PERIOD:
            self._complained = self.ctx.now
            lane.link.say(records.Complaint(self.channel, detail))

    def close(self) -> None:
        self.barrier.prejoin.discard()
        self.port.detach(self)
        if self.held:
            self.ctx.drop(None, "unread_frame", len(self.held))

    def deliver(self, peer: str, body: bytes) -> bool:
        """Pass up a frame's events, and say whether any is more than upkeep."""
        batch = unpack(body)
        if type(batch) is not list:
            raise Malformed("a frame does not hold events")
        builders, up = self._codec.builders, self.ctx.up
        self.received += len(batch)
        only_upkeep = True
        batch.reverse()
        while batch:  # Letting go of each record leaves less for the garbage collector to visit.
            record = batch.pop()
            try:
                build = builders[record[0]]
            except (LookupError, TypeError):
                build = self._codec.build
            try:
                event = build(record)
            except Malformed as error:
                reject(self.ctx, peer, error)
                self.complain(peer, str(error))
            else:
                event.source = peer
                only_upkeep = only_upkeep and event.is_control
                up(event)
        return not only_upkeep
