"""Datagrams, on one socket for each node. Each is `MAGIC`, then `[sender, channel, event]`."""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from typing import Any

import attrs

from layerkit.compose.headers import header_layers
from layerkit.events import (
    AddressQuery,
    ContactsChanged,
    Flush,
    Join,
    Joined,
    Medium,
    Overheard,
    Probe,
    SendFailed,
    ViewChange,
)
from layerkit.kernel import (
    STOP,
    ChannelClose,
    ChannelInit,
    ConfigError,
    Context,
    Layer,
    Malformed,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.notices import LocalFault, Undelivered, Unreachable
from layerkit.kernel.runtime import DatagramOptions
from layerkit.layers.common.naming import NAME_TTL, NameWatch, look_up
from layerkit.properties import BROADCAST, TRANSPORT, UNICAST
from layerkit.toolkit import BoundedMap
from layerkit.wire import address
from layerkit.wire.codec import pack, unpack

from . import identity, udp_greeter
from .decoding import reject
from .udp_prober import DatagramProber

MAGIC = b"L\x01"
#: Room in a datagram for headers, a topic and a key, on top of the largest payload.
HEADROOM = 4096
#: Names whose numeric address is remembered; datagrams that may wait for one to be looked up.
MAX_NAMES, MAX_WAITING = 4096, 256
#: Seconds between notices that the socket's buffer is full.
OVERFLOW_PERIOD = 10.0


class DatagramPort:
    """A node's one datagram socket, which serves all of its `udp` sessions.

    A datagram names its own sender, and nothing proves that name. So what the layers send to it
    while they handle that datagram goes back to where the datagram really came from.
    """

    def __init__(self, ctx: Context, options: DatagramOptions) -> None:
        self.options = options
        self.socket = identity.bind(ctx, lambda place: ctx.runtime.bind(place, self, options))
        identity.settle(ctx, self.socket.address)
        self.scope = ctx.new_scope("udp")
        self.channels: dict[str, tuple[Udp, Context]] = {}
        self.prober = DatagramProber(self.scope, self.channels, self.send_probe)
        #: For each channel whose layers add headers.
        self.greeters: dict[str, udp_greeter.Greeter] = {}
        #: Each name's numeric addresses, and when they expire; zero for a literal address.
        self._names: BoundedMap[str, tuple[list[str], float]] = BoundedMap(MAX_NAMES)
        self._waiting: dict[str, list[bytes]] = {}
        #: Where each sender's datagrams come from, if not from the address that it names.
        self.sources: BoundedMap[str, str] = BoundedMap(MAX_NAMES)
        #: The same, for the datagram that is being handled.
        self._answering: dict[str | None, str] = {}
        self._overflow_told = -math.inf
        self.scope.every(6 * NAME_TTL, self._names.clear)  # Peers come and go.

    def send(self, data: bytes, to: str | None) -> None:
        known = self._names.get(to) if to is not None else None
        if to is None:
            self.socket.send(data, None)
        elif to in self._answering:
            self.socket.send(data, self._answering[to])
        elif known is not None and (known[1] == 0 or self.scope.now < known[1]):
            for each in known[0]:
                self.socket.send(data, each)
        elif not address.is_address(to):
            self.failed(data, to, "not an address")
        elif self.socket.is_literal(to):
            self._names[to] = [to], 0
            self.socket.send(data, to)
        elif len(self._waiting.get(to, ())) >= MAX_WAITING or len(self._waiting) >= MAX_NAMES:
            self.failed(data, to, "too much waits for names to be looked up")
        elif to in self._waiting:
            self._waiting[to].append(data)
        else:
            self._waiting[to] = [data]
            look_up(self.scope, to, functools.partial(self._resolved, to))

    def received(self, data: bytes, source: str) -> None:
        self.scope.soon(self._arrived, data, source, None)
        self._answering.clear()

    def overheard(self, data: bytes, source: str, to: str) -> None:
        self.scope.soon(self._arrived, data, source, to)

    def failed(self, data: bytes, to: str | None, reason: str) -> None:
        self.scope.soon(self._failed, data, to, reason)

    def overflowed(self, data: bytes, to: str | None) -> None:
        self.scope.soon(self._overflowed, data, to)

    def _resolved(self, name: str, found: list[str]) -> None:
        ipv6 = self.socket.address.startswith("[")
        usable = [each for each in found if each.startswith("[") == ipv6]
        if usable:
            self._names[name] = usable, self.scope.now + NAME_TTL
        for data in self._waiting.pop(name):
            if usable:
                self.send(data, name)
            else:
                self._failed(data, name, "the name has no address")

    def send_probe(self, record: list[Any], to: str) -> None:
        if to.startswith("[") == self.socket.address.startswith("["):
            self.socket.send(MAGIC + pack([self.scope.address, "", record]), to)

    def _open(self, data: bytes, source: str | None = None) -> tuple[Udp, Context, Sendable] | None:
        """`source` is given for a datagram that was sent to this node."""
        try:
            parts = unpack(data[len(MAGIC) :]) if data.startswith(MAGIC) else None
        except Malformed:
            parts = None
        sender, channel, record = parts if type(parts) is list and len(parts) == 3 else (None,) * 3
        if type(sender) is not str or type(channel) is not str or len(sender) > 300:
            self.scope.drop(None, "garbage")
            return None
        if not channel:
            if source is not None:
                self._probed(sender, record, source)
            return None
        if channel not in self.channels:
            self.scope.drop(None, "unknown_channel")
            return None
        layer, ctx = self.channels[channel]
        try:
            event = ctx.codec.build(record)
        except Malformed as error:
            reject(ctx, sender, error)
            return None
        event.source = sender
        return layer, ctx, event

    def _probed(self, sender: str, record: Any, source: str) -> None:
        match record:
            case ["?", int(is_reply), str(text)] if text.startswith(udp_greeter.MARK):
                try:
                    channel, theirs = udp_greeter.parse(text)
                except Malformed:
                    self.scope.drop(None, "garbage")
                    return
                if (greeter := self.greeters.get(channel)) is not None:
                    greeter.greeted(sender, source, theirs, is_reply=bool(is_reply))
            case _:
                self.prober.arrived(sender, record, source)

    def _arrived(self, data: bytes, source: str, meant_for: str | None) -> None:
        if (opened := self._open(data, source if meant_for is None else None)) is None:
            return
        layer, ctx, event = opened
        if meant_for is not None:
            event.to = meant_for
            ctx.up(Overheard(event))
        elif event.source != ctx.address:  # A broadcast comes back to its sender.
            if event.source != source:
                self._note_source(event.source or "", source)
            layer.arrived(event, source, ctx)

    def _note_source(self, sender: str, source: str) -> None:
        if address.without_zone(sender) != address.without_zone(source):
            self.sources[sender] = self._answering[sender] = source

    def _overflowed(self, data: bytes, to: str | None) -> None:
        if (opened := self._open(data)) is None:
            return
        _, ctx, event = opened
        reason = "datagrams are dropped, because the interface is slower than the sender"
        event.to, event.source = to, None
        ctx.drop(event, "send_buffer_full")
        ctx.up(SendFailed(event, reason))
        if ctx.now - self._overflow_told >= OVERFLOW_PERIOD:
            self._overflow_told = ctx.now
            ctx.notify(LocalFault(reason))

    def _failed(self, data: bytes, to: str | None, reason: str) -> None:
        if (opened := self._open(data)) is not None:
            _, ctx, event = opened
            event.to, event.source = to, None
            ctx.drop(event, "send_failed")
            ctx.up(SendFailed(event, reason))
            if not self.socket.reports_failure:
                ctx.notify(Unreachable(to or self.options.group or "the group", reason))


@attrs.define
class Udp(Layer):
    """Datagrams, which may be lost, repeated or reordered.

    A message with no `to` is a one-hop broadcast: to `neighbours` if there are any, else to
    `group`, else over the radio. Failing those, it goes to the contacts and to whoever has been
    heard from.
    """

    provides = (Medium, Overheard, SendFailed, Joined)
    gives = (TRANSPORT, UNICAST, BROADCAST)
    hides = ()

    neighbours: tuple[str, ...] = param((), "the only peers that are heard and broadcast to")
    group: str | None = param(None, "an IP broadcast or multicast address, as host:port")
    overhear: bool = param(False, "pass up what others send to each other, where it can be heard")
    max_datagram: Size = param(65000, "the largest datagram", least=2 * HEADROOM, most=65507)
    max_heard: int = param(
        256, "the most senders that are remembered as peers, if there are no `neighbours`", least=1
    )

    _port: DatagramPort | None = attrs.field(default=None, init=False)
    _prefixes: dict[Context, bytes] = attrs.field(factory=dict, init=False)
    #: The peers of each channel in which no layer above keeps a membership.
    _heard: dict[Context, dict[str, None]] = attrs.field(factory=dict, init=False)
    _contacts: dict[Context, tuple[str, ...]] = attrs.field(factory=dict, init=False)
    #: The `neighbours`, and the addresses that their names now have.
    _in_range: set[str] = attrs.field(factory=set, init=False)

    def __attrs_post_init__(self) -> None:
        self.neighbours = tuple(map(address.normal, self.neighbours))
        if self.group is not None:
            self.group = address.normal(self.group)
            if not address.is_numeric(self.group):
                raise ValueError("`group` must be a numeric address")

    def payload_limit(self, below: int) -> int:
        return self.max_datagram - HEADROOM

    def on_open(self, ctx: Context) -> None:
        def changed(name: str = "") -> None:
            found = itertools.chain(self.neighbours, *watch.addresses.values())
            self._in_range = set(map(address.without_zone, found))

        watch = NameWatch(ctx, self.neighbours, changed)
        changed()

    @up(ChannelInit)
    def attach(self, event: ChannelInit, ctx: Context) -> None:
        announced = ctx.identity.advertise and address.split(ctx.identity.advertise)[0]
        options = DatagramOptions(self.group, self.overhear, announced)
        if "udp" not in ctx.services:
            ctx.services["udp"] = DatagramPort(ctx, options)
        port = self._port = ctx.services["udp"]
        if self.group not in (None, port.options.group):
            raise ConfigError("a node's channels share one socket, so their `group` must agree")
        port.channels[ctx.channel] = self, ctx
        if own := header_layers(ctx.layers_above):
            port.greeters[ctx.channel] = udp_greeter.Greeter(ctx, own, port.send_probe)
        self._prefixes[ctx] = MAGIC + b"\x93" + pack(ctx.address) + pack(ctx.channel)
        socket, enclosed = port.socket, bool(self.neighbours)
        ctx.up(Medium(socket.reports_failure, socket.broadcasts and not enclosed, enclosed))

    @down(ChannelClose)
    def detach(self, event: ChannelClose, ctx: Context) -> None:
        self._heard.pop(ctx, None)
        self._contacts.pop(ctx, None)
        self._prefixes.pop(ctx, None)
        if (port := self._port) is None:
            return
        port.channels.pop(ctx.channel, None)
        port.greeters.pop(ctx.channel, None)
        if not port.channels:
            if port.socket.waiting:
                ctx.drop(None, "channel_closed", port.socket.waiting)
            port.socket.close()
            port.scope.close()
            del ctx.services["udp"]

    @down(Join)
    def join(self, event: Join, ctx: Context) -> None:
        peers = self._heard[ctx] = dict.fromkeys(self.neighbours or event.contacts)
        ctx.up(ViewChange(added=tuple(peers)))
        ctx.up(Joined())
        self._contacts[ctx] = event.contacts

    @down(ContactsChanged)
    def replace_contacts(self, event: ContactsChanged, ctx: Context) -> None:
        if (heard := self._heard.get(ctx)) is None or self.neighbours:
            return
        before, self._contacts[ctx] = self._contacts[ctx], event.contacts
        removed = tuple(each for each in before if each in heard and each not in event.contacts)
        added = tuple(each for each in event.contacts if each not in heard)
        for each in removed:
            del heard[each]
        heard.update(dict.fromkeys(added))
        ctx.up(ViewChange(added, removed))

    @down(Probe)
    def probe(self, event: Probe, ctx: Context) -> None:
        assert self._port is not None
        self._port.prober.ask(event, ctx.channel)

    @down(AddressQuery)
    def answer(self, event: AddressQuery, ctx: Context) -> None:
        if self._port is not None and event.peer in self._port.sources:
            event.addresses.append(self._port.sources[event.peer])

    @down(Flush)
    def flush(self, event: Flush, ctx: Context) -> None:
        """Layers that wrap the application's messages count those themselves."""
        if self._port is not None and ctx in self._heard:
            event.report(self._port.socket.waiting)

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop:
        assert self._port is not None
        data = self._prefixes[ctx] + ctx.encode(event)
        if len(data) > self.max_datagram:
            ctx.drop(event, "too_large")
            ctx.notify(Undelivered(event.to, 1, 0, "too large for a datagram: add `frag`"))
            return STOP
        if event.to is not None or (self._port.socket.broadcasts and not self.neighbours):
            destinations: tuple[str | None, ...] = (event.to,)
        elif not (destinations := self.neighbours or tuple(self._heard.get(ctx, ()))):
            ctx.drop(event, "no_peer")
        for destination in destinations:
            self._port.send(data, destination)
        ctx.count("sent")
        return STOP

    def arrived(self, event: Sendable, source: str, ctx: Context) -> None:
        assert event.source is not None
        if self.neighbours and self._in_range.isdisjoint(
            (event.source, address.without_zone(event.source), source)
        ):
            ctx.drop(event, "not_a_neighbour")
            return
        heard = self._heard.get(ctx)
        if heard is not None and event.source not in heard and not self.neighbours:
            oldest = (next(iter(heard)),) if len(heard) >= self.max_heard else ()
            for each in oldest:
                del heard[each]
            heard[event.source] = None
            ctx.up(ViewChange((event.source,), oldest))
        if self._port is not None and (greeter := self._port.greeters.get(ctx.channel)):
            greeter.heard(event.source, source)
        ctx.count("received")
        ctx.up(event)

    def stats(self) -> dict[str, Any]:
        if self._port is None or not self._prefixes:
            return {}
        own = next(iter(self._prefixes)).dropped
        return {"dropped": dict(Counter(self._port.scope.dropped) + Counter(own))}
