"""The base's side of mobility: it joins channels for its nodes, and is the root of their own."""

from __future__ import annotations

import itertools

import attrs

from layerkit.events import Join
from layerkit.kernel import Context, Event, LayerkitError
from layerkit.toolkit import BoundedMap

from .. import events, names
from ..errors import CantCreateChannel, CantEnterChannel, DimiError
from ..member_state import MemberState
from ..unit import Unit
from ..wire import Admitted, ChannelDescriptor, Denied, Enter, Open, Poll, Taken, Upload

#: The most nodes that may wait for the base to join one channel, and contacts that each may give.
MAX_WAITING, MAX_CONTACTS = 4096, 16
#: The most producers from other cells for which a base forwards. The oldest is evicted.
MAX_VISITORS = 1024
#: How the name of a proxy channel begins if the base has joined that channel for its nodes.
RELAY = "dimi-relay-"


@attrs.define(eq=False)
class ServedChannel:
    """One of the unit's channels, through which the base may serve nodes."""

    contacts: tuple[str, ...] = ()
    descriptor: ChannelDescriptor | None = None
    joined: bool = False
    error: LayerkitError | None = None
    #: The nodes that wait for it to be joined, and the address by which each knows this base.
    waiting: dict[str, str] = attrs.Factory(dict)

    def serves(self, request: Enter, member: str, state: MemberState | None) -> bool:
        """Whether this is the channel that a node asks for. `state` is None until it opens."""
        returning = request.descriptor is not None and request.descriptor == self.descriptor
        if self.error is not None:
            # A node that was away may still have the channel's last messages to fetch.
            return returning and state is not None and not state.root_lost
        aliases = [*self.contacts, state and member, self.descriptor and self.descriptor.root]
        return returning or any(contact in aliases for contact in request.contacts)


class Cell:
    """Answers the requests that nodes send to their base. There is one for each unit.

    A node that asks to `enter` a channel is served by one that the unit is already in, or else by
    a new relay. It is answered, through the `CELL` channel, once that has joined or has failed. For
    a producer that has come from another cell, it forwards uploads and their acknowledgements.
    """

    def __init__(self) -> None:
        self.channels: dict[str, ServedChannel] = {}
        #: The context of `mobility` in the `CELL` channel, while that is open.
        self.ctx: Context | None = None
        self.is_base = False
        self._numbers = itertools.count(1)
        #: Each visiting producer, by its channel's root and incarnation.
        self._visitors: BoundedMap[tuple[str, int], str] = BoundedMap(MAX_VISITORS)

    def enter(self, request: Enter, node: str, ctx: Context) -> None:
        unit, contacts = Unit.of(ctx), request.contacts[:MAX_CONTACTS]
        if not self.is_base or not contacts or not all(map(names.is_member, contacts)):
            self._deny(node, CantEnterChannel(self._not_a_base(ctx)))
            return
        incarnation = request.descriptor.incarnation if request.descriptor else None
        commands: list[Event] = [events.Relay(request.persist, incarnation, request.since)]
        serving = (
            name
            for name, served in self.channels.items()
            if name != names.CELL
            and served.serves(request, f"{ctx.address}/{name}", unit.states.get(name))
        )
        name = existing = next(serving, None)
        if name is None:
            name = f"{RELAY}{next(self._numbers)}"
            if request.descriptor is not None:
                contacts = (*contacts, request.descriptor.root)
            self.channels[name] = ServedChannel(contacts)
            commands.append(Join(tuple(map(names.url, contacts))))
        served = self.channels[name]
        if len(served.waiting) < MAX_WAITING:
            served.waiting[node] = request.base
        if existing is None or (name.startswith(RELAY) and name in unit.proxies):
            unit.open_proxy(ctx, name, commands, lambda error: self._failed(name, error))
        self.review(name)

    def open(self, request: Open, node: str, ctx: Context) -> None:
        """Create a node's channel, as a proxy channel named after the node: `host:port/name`."""
        served = self.channels.get(node)
        existing = served.descriptor if served else None
        if not self.is_base or len(node.encode()) > names.MAX_NAME:
            reason = "the channel's name is too long" if self.is_base else self._not_a_base(ctx)
            self._deny(node, CantCreateChannel(reason))
        elif served is not None and served.error is not None:
            Unit.of(ctx).close_proxy(node)  # It is an earlier channel. The node will ask again.
        elif existing is not None and existing.incarnation == request.descriptor.incarnation:
            self._reply(node, Admitted(request.base, existing.root))
        else:
            served = self.channels.setdefault(node, ServedChannel())
            served.waiting[node] = request.base
            create = events.Create(attrs.evolve(request.descriptor, producer=names.unit_of(node)))
            Unit.of(ctx).open_proxy(ctx, node, [create], lambda error: self._failed(node, error))

    def forward(self, upload: Upload | Poll, node: str, ctx: Context) -> None:
        """Pass a visiting producer's message to the base at which it created its channel."""
        if not self.is_base or not names.is_member(upload.root):
            ctx.drop(upload, "not_a_base")
            return
        self._visitors[upload.root, upload.incarnation] = node
        ctx.down(upload.copy_to(upload.root))

    def forward_ack(self, taken: Taken, root: str, ctx: Context) -> None:
        if (node := self._visitors.get((root, taken.incarnation))) is not None:
            ctx.down(taken.copy_to(node))

    def root_absent(self, root: str) -> None:
        """Tell the visiting producers whose root this is that their channel no longer exists."""
        for incarnation in [number for member, number in self._visitors if member == root]:
            self._reply(self._visitors.pop((root, incarnation)), Taken(incarnation, 0, over=True))

    def review(self, name: str) -> None:
        """Answer the nodes that wait for this channel, if it has joined or has failed."""
        served = self.channels.get(name)  # A channel that is closing has gone from the list.
        if served is None or self.ctx is None or not (served.joined or served.error):
            return
        waiting, served.waiting = served.waiting, {}
        for node, base in waiting.items():
            if served.joined:
                self._reply(node, Admitted(base, f"{self.ctx.address}/{name}"))
            elif served.error is not None:
                self._deny(node, served.error)

    def _failed(self, name: str, error: LayerkitError) -> None:
        """Deny those who wait for a proxy channel that could not be opened."""
        served = self.channels.pop(name, None)
        kind = CantCreateChannel if names.is_member(name) else CantEnterChannel
        if served is not None:
            for node in served.waiting:
                self._deny(node, kind(str(error)))
        elif names.is_member(name):
            self._deny(name, kind(str(error)))

    def _deny(self, node: str, error: LayerkitError) -> None:
        kind = type(error) if isinstance(error, DimiError) else CantEnterChannel
        self._reply(node, Denied(kind.__name__, str(error)))

    def _reply(self, node: str, event: Admitted | Denied | Taken) -> None:
        if self.ctx is not None:
            self.ctx.down(event.copy_to(node))

    def _not_a_base(self, ctx: Context) -> str:
        return f"{ctx.address} is not a base: set `mobility.serve` there"


class HomeAgent:
    """Feeds a mobile producer's uploads into the stream at the channel's root, once each, in order.

    Acknowledgements are cumulative, and go back the way that the last upload came. The channel is
    destroyed if the producer is silent for `absence` seconds.
    """

    def __init__(self, ctx: Context, descriptor: ChannelDescriptor, absence: float) -> None:
        self._ctx, self._incarnation, self._absence = ctx, descriptor.incarnation, absence
        self._count = 0
        self._via: str | None = None
        self._ack_due = self._over = self._blocked = False
        self._last_heard = ctx.now
        self._watchdog = ctx.every(min(absence / 4, 1.0), self._check)

    def close(self) -> None:
        self._watchdog.cancel()

    def take(self, upload: Upload | Poll) -> None:
        ctx = self._ctx
        if upload.incarnation != self._incarnation or self._over:
            ctx.drop(upload, "channel_over")
            count = self._count if upload.incarnation == self._incarnation else 0
            ctx.down(Taken(upload.incarnation, count, over=True, to=upload.source))
            return
        self._via, self._last_heard = upload.source, ctx.now
        if isinstance(upload, Upload):
            self._produce(upload)
        elif upload.last:
            self._end(gone=False)
        else:
            self._acknowledge(resend=upload.count > self._count)

    def set_blocked(self, blocked: bool) -> None:
        """While the consumers cannot keep up nothing is acknowledged, so the producer waits."""
        self._blocked = blocked
        self._acknowledge()

    def _produce(self, upload: Upload) -> None:
        ctx = self._ctx
        if upload.serial != self._count:
            ctx.drop(upload, "duplicate" if upload.serial < self._count else "out_of_order")
        else:
            self._count += 1
            ctx.down(events.Produce(upload.body, upload.produced))
        if not self._ack_due:
            self._ack_due = True
            ctx.after(0, self._acknowledge)

    def _acknowledge(self, *, resend: bool = False) -> None:
        self._ack_due = False
        if self._via is not None and not self._blocked:
            self._ctx.down(Taken(self._incarnation, self._count, resend, to=self._via))

    def _check(self) -> None:
        if self._ctx.now - self._last_heard > self._absence:
            self._end(gone=True)

    def _end(self, *, gone: bool) -> None:
        self._over = True
        self.close()
        self._ctx.down(events.DestroyChannel(gone))
        self._ctx.down(events.Relay())
