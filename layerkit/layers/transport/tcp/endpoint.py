"""One channel's use of the node's port: finds the substream for each event that it sends."""

from __future__ import annotations

import attrs

from layerkit.compose.headers import header_layers
from layerkit.events import LinkDown
from layerkit.kernel import Batch, Message, Sendable
from layerkit.kernel.notices import Undelivered
from layerkit.layers.common.aliases import Aliases
from layerkit.layers.common.join_barrier import JoinBarrier
from layerkit.wire import address
from layerkit.wire.batches import encode_rows
from layerkit.wire.codec import encoder

from . import records
from .port import Port
from .receiver import FrameReceiver
from .substream import BundleRecord, ControlRecord, Substream, SubstreamTable

#: Seconds between reports to peers whose stacks do not fit.
COMPLAINT_PERIOD = 1.0

_encode_message = encoder(Message)


@attrs.define(eq=False)
class ChannelEndpoint(SubstreamTable):
    port: Port
    sent: int = attrs.field(default=0, init=False)
    _aliases: Aliases = attrs.field(init=False)
    _complained: float = attrs.field(default=-COMPLAINT_PERIOD, init=False)

    def __attrs_post_init__(self) -> None:
        self.barrier = JoinBarrier(self.ctx, self.peers, self.transmit, self._is_linked)
        self.receiver = FrameReceiver(self.ctx, self.max_buffer, self.complain)
        self.headers = header_layers(self.ctx.layers_above)
        self._aliases = Aliases(self.ctx, self.unalias)

    def connect(self, peer: str) -> None:
        if (substream := self.substream(peer)) is not None:
            self.pins.add(peer)
            substream.pinned, substream.released = True, False
            if not substream.remote:
                substream.wait(with_messages=False)

    def disconnect(self, peer: str) -> None:
        self.pins.discard(peer)
        if (substream := self.substreams.get(peer)) is None:
            return
        self.pins.difference_update(substream.names)
        substream.pinned, substream.released = False, True
        if not substream.remote:
            substream.end("no longer wanted", failed=False)

    def opened(self, substream: Substream) -> None:
        """Watch those of its aliases that are host names of the peer."""
        for name in substream.aliases:
            self._aliases.prove(name, [substream.peer], lambda same: None)

    def unalias(self, name: str) -> None:
        self._aliases.forget(name)
        if (substream := self.substreams.get(name)) is None or name not in substream.aliases:
            return
        substream.remove_alias(name)
        if name in self.pins and (fresh := self.substream(name)) is not None:
            if not fresh.link.up:
                self.port.links[fresh.link.peer].redial()  # After a pause, as any lost link is.
            self.connect(name)

    def substream(self, peer: str) -> Substream | None:
        """The substream to `peer`, made if need be. If it cannot be, the layers above are told."""
        if peer in self.substreams:
            return self.substreams[peer]
        place, _, remote_channel = peer.partition("/")
        valid = address.is_address(place)
        if valid and (link := self.port.link(place)) is not None:
            substream = link.substream(
                self, "" if remote_channel == self.ctx.channel else remote_channel
            )
            substream.add_alias(peer)
            return substream
        self.ctx.up(LinkDown(peer, "too many links" if valid else "not an address"))
        return None

    def send_or_hold(self, event: Sendable) -> None:
        if not self.barrier.holds(event):
            self.transmit(event)
        elif (
            event.to is not None
            and (substream := self.substream(event.to))
            and not substream.remote
        ):
            substream.wait(with_messages=True)

    def transmit(self, event: Sendable) -> None:
        if type(event) is Message:
            record = _encode_message(event)
        elif not event.is_message:
            record = ControlRecord(self.ctx.encode(event))
        elif (messages := event.carried_messages) == 1:
            record = self.ctx.encode(event)
        else:
            record = bundle = BundleRecord(self.ctx.encode(event))
            bundle.messages = messages
        self.sent += 1
        is_plain = isinstance(event, Message)
        if event.to is None:
            for each in self.peers.values():
                if is_plain:
                    each.link.expect_message()
                each.put(record)
            if self.barrier.absent:
                self.barrier.passed_over(event)
        elif (substream := self.substreams.get(event.to) or self.substream(event.to)) is not None:
            if is_plain:
                substream.link.expect_message()
            substream.put(record)
        else:
            self.ctx.drop(event, "no_link", event.carried_messages or 1)
            if messages := event.carried_messages:
                self.ctx.notify(Undelivered(event.to, messages, 0, "no link can be made to it"))

    def transmit_all(self, batch: Batch) -> bool:
        """`transmit` for a batch, if the links that it needs are open."""
        if self.barrier.untried or not self.peers or (batch.to is None and self.barrier.absent):
            return False
        substreams = self.peers.values() if batch.to is None else [self.substreams.get(batch.to)]
        if not all(each and each.remote for each in substreams) or not batch.is_message:
            return False
        records = encode_rows(batch)
        size = sum(map(len, records))
        for each in substreams:
            assert each is not None
            each.put_all(records, size)
        self.sent += len(records)
        return True

    def complain(self, peer: str, detail: str) -> None:
        """Tell the peer that its stack does not fit this one."""
        if peer in self.peers and self.ctx.now - self._complained >= COMPLAINT_PERIOD:
            self._complained = self.ctx.now
            self.port.links[peer].send_control(records.MismatchReport(self.ctx.channel, detail))

    def close(self) -> None:
        self.barrier.close()
        self.port.detach(self)
        if self.receiver.held:
            self.ctx.drop(None, "unread_frame", len(self.receiver.held))

    def _is_linked(self, name: str) -> bool:
        return name in self.substreams and self.substreams[name].remote != 0
