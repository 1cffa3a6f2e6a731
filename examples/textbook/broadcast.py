"""Uniform reliable broadcast by majority acknowledgement."""

import attrs

from layerkit import STOP, Context, Layer, Message, Sendable, Stop, down, up
from layerkit.notices import Gap
from layerkit.properties import GROUP, LOOPBACK, ORDERED, RELIABLE
from layerkit.toolkit import BoundedMap, DuplicateFilter, new_incarnation

#: Messages that may be waiting for a majority.
MAX_PENDING = 65536


@attrs.define
class Relay(Sendable):
    """Message `number` of `sender`. Each member passes it on once, which shows that it has it."""

    sender: str
    incarnation: int
    number: int
    body: bytes


@attrs.define
class UniformBroadcast(Layer):
    """If any member delivers a message, even one that then crashes, so does every member that stays
    up, provided that those are a majority. A member delivers a message once a majority has relayed
    it, because at least one of those will go on retransmitting it."""

    provides = (Relay,)
    needs = (RELIABLE, LOOPBACK)
    gives = (GROUP, "loopback")  # By name, since the object may stand only once in a stack.
    spoils = (ORDERED,)
    hides = (Message,)
    shareable = False

    _incarnation: int = attrs.field(default=0, init=False)
    _sent: int = attrs.field(default=0, init=False)
    _relayed: DuplicateFilter = attrs.field(factory=DuplicateFilter, init=False)
    #: The members that have relayed each message that is not yet delivered.
    _holders: BoundedMap[tuple[str, int, int], set[str | None]] = attrs.field(init=False)

    def on_open(self, ctx: Context) -> None:
        def give_up(name: tuple[str, int, int], _: object) -> None:
            ctx.drop(None, "no_majority")
            ctx.notify(Gap(name[0], 1))

        self._incarnation, self._holders = new_incarnation(ctx), BoundedMap(MAX_PENDING, give_up)

    @down(Message)
    def broadcast(self, message: Message, ctx: Context) -> Stop | None:
        if message.to is not None:
            return None
        self._relay(Relay(ctx.address, self._incarnation, self._sent, ctx.encode(message)), ctx)
        self._sent += 1
        return STOP

    @up(Relay)
    def receive(self, relay: Relay, ctx: Context) -> Stop:
        self._relay(relay, ctx)
        name = relay.sender, relay.incarnation, relay.number
        if name in self._holders:
            self._holders[name].add(relay.source)
            if 2 * len(self._holders[name]) > len(ctx.contacts) + 1:
                del self._holders[name]
                message = ctx.decode(relay.body)
                message.source = relay.sender
                ctx.up(message)
        return STOP

    def _relay(self, relay: Relay, ctx: Context) -> None:
        if self._relayed.add((relay.sender, relay.incarnation), relay.number):
            self._holders[relay.sender, relay.incarnation, relay.number] = set()
            ctx.down(relay.copy_to(None))
