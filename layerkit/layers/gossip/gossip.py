"""Spreads each message epidemically, and delivers it once."""

from __future__ import annotations

from typing import Any, Literal

import attrs

from layerkit.kernel import (
    STOP,
    ChannelClose,
    Context,
    Duration,
    Layer,
    Sendable,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.events import key_of
from layerkit.layers.common.events import Blocked, Flush, Joined, ViewChange, Writable
from layerkit.layers.common.groups import group_properties
from layerkit.layers.common.listing import MAX_LISTED, MAX_RANGES
from layerkit.layers.common.send_gate import SendGate
from layerkit.toolkit import DuplicateFilter, Ranges
from layerkit.toolkit.duplicates import Origin, Versions, new_incarnation

from .events import Have, Rumor, rumor_for


@attrs.define
class Gossip(Layer):
    """Epidemic broadcast to a group, over any membership layer.

    A node that gets a message for the first time passes it to `fanout` members, until it has
    crossed `rounds` links. With `push: ids` only the first sender pushes the payload; the others
    announce its number, and `repair` fetches it for whoever lacks it, so that a payload crosses
    about one link per node. Nothing is delivered twice, and no older value of a key after a
    newer one. Order is not kept. A message with a `to` goes straight to that node.
    """

    provides = (Rumor, Have, Blocked, Writable)
    requires = (ViewChange,)
    gives = ("group", "unique", "latest", "purges")
    needs = ("unicast",)
    spoils = ("ordered", "reliable", "broadcast")
    hides = (Sendable,)
    shareable = False

    fanout: int = param(5, "how many members each node passes a message to", least=1)
    rounds: int = param(32, "the most links that a message may cross", least=1)
    push: Literal["payloads", "ids"] = param("payloads", "what relays push: payloads or ids")
    announce_delay: Duration = param(
        0.005, "with `push: ids`, how long new ids are gathered into one announcement", least=0
    )
    wait: bool = param(True, "whether `send` waits while most members cannot keep up")

    _ctx: Context = attrs.field(init=False)
    _incarnation: int = attrs.field(default=0, init=False)
    _sent: int = attrs.field(default=0, init=False)
    _relayed: int = attrs.field(default=0, init=False)
    _members: dict[str, None] = attrs.field(factory=dict, init=False)
    _listed: list[str] = attrs.field(factory=list, init=False)
    #: With `push: ids`, the members in use. They change seldom, so that ids come in long runs.
    _targets: list[str] = attrs.field(factory=list, init=False)
    #: Numbers to announce, and the member that each sender's came from, if all came from one.
    _news: dict[Origin, tuple[Ranges, str | None]] = attrs.field(factory=dict, init=False)
    _seen: DuplicateFilter = attrs.field(factory=DuplicateFilter, init=False)
    _versions: Versions = attrs.field(factory=Versions, init=False)
    _gate: SendGate = attrs.field(init=False)
    #: The peers for which the layers above have been told to hold their direct messages.
    _blocked_for_direct: set[str] = attrs.field(factory=set, init=False)

    def link_needs(self) -> tuple[str, ...]:
        return (*self.needs, "repaired") if self.push == "ids" else self.needs

    def link_properties(self, below: frozenset[str]) -> frozenset[str]:
        return group_properties(self, below) | {"epidemic"}

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._incarnation = ctx, new_incarnation(ctx)
        self._gate = SendGate(
            ctx, self._members, self._members.__len__, self._spread, wait=self.wait
        )

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        if (to := event.to) is not None:
            if to in self._gate.backpressure.blocked and self.wait and not event.is_control:
                self._blocked_for_direct.add(to)
                ctx.up(Blocked(to))
            return None
        self._gate.send(event)
        return STOP

    @up(Rumor)
    def receive(self, event: Rumor, ctx: Context) -> Stop:
        origin = event.sender, event.incarnation
        if event.sender == ctx.node.address or not self._seen.add(origin, event.number):
            ctx.drop(event, "duplicate")
            return STOP
        if event.hops < self.rounds and self._listed != [event.source]:
            self._relay(event, origin, ctx)
        if event.key is not None and not self._versions.admit(origin, event.key, event.number):
            ctx.drop(event, "obsolete")
            return STOP
        inner = ctx.decode(event.body)
        inner.source = event.sender
        ctx.up(inner)
        return STOP

    @up(ViewChange)
    def view_changed(self, event: ViewChange, ctx: Context) -> None:
        for member in event.removed:
            self._members.pop(member, None)
        self._members.update(dict.fromkeys(event.added))
        self._listed = list(self._members)
        self._targets = self._choose(self._listed)
        self._gate.review()

    @up(Joined)
    def joined(self, event: Joined, ctx: Context) -> None:
        self._gate.joined = True
        self._gate.review()

    @up(Blocked, Writable)
    def pressure(self, event: Blocked | Writable, ctx: Context) -> Stop | None:
        self._gate.note(event)
        if any(target in self._gate.backpressure.blocked for target in self._targets):
            self._replace_blocked_targets()
        if isinstance(event, Writable) and event.peer in self._blocked_for_direct:
            self._blocked_for_direct.remove(event.peer)
            return None
        return STOP

    @down(Flush)
    def flush(self, event: Flush, ctx: Context) -> None:
        self._gate.prejoin.report(event)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._gate.prejoin.discard()

    def stats(self) -> dict[str, Any]:
        return {
            "sent": self._sent,
            "relayed": self._relayed,
            "held": len(self._gate.prejoin),
            "senders": len(self._seen.windows),
            "keys": len(self._versions),
        }

    def _spread(self, event: Sendable) -> None:
        ctx = self._ctx
        body, number = ctx.encode(event), self._sent
        self._sent += 1
        origin, key = (ctx.node.address, self._incarnation), key_of(event)
        targets = self._targets if self.push == "ids" else self._choose(self._listed)
        for target in targets:
            ctx.down(rumor_for(target, origin, number, 1, key, body))

    def _relay(self, rumor: Rumor, origin: Origin, ctx: Context) -> None:
        self._relayed += 1
        if self.push == "payloads":
            informed, hops = (rumor.source, rumor.sender), rumor.hops + 1
            for target in self._choose([each for each in self._listed if each not in informed]):
                ctx.down(rumor_for(target, origin, rumor.number, hops, rumor.key, rumor.body))
            return
        if (news := self._news.get(origin)) is None:
            if not self._news:
                ctx.after(self.announce_delay, self._announce)
            news = self._news[origin] = Ranges(), rumor.source
        elif news[1] != rumor.source:
            self._news[origin] = news[0], None
        news[0].add(rumor.number)
        if len(self._news) >= MAX_LISTED or len(news[0].edges) >= 2 * MAX_RANGES:
            self._announce()

    def _announce(self) -> None:
        news, self._news = self._news, {}
        entries = [
            ((*origin, numbers.edges), (source, origin[0]))
            for origin, (numbers, source) in news.items()
        ]
        for target in self._targets:
            listing = [entry for entry, informed in entries if target not in informed]
            if listing and target not in self._gate.backpressure.blocked:
                self._ctx.down(Have(listing, to=target))

    def _choose(self, members: list[str]) -> list[str]:
        if len(members) <= self.fanout:
            return list(members)
        return self._ctx.random.sample(members, self.fanout)

    def _replace_blocked_targets(self) -> None:
        blocked = self._gate.backpressure.blocked
        spare = [each for each in self._listed if each not in blocked and each not in self._targets]
        replacements = self._choose(spare)
        self._targets = [
            replacements.pop() if each in blocked and replacements else each
            for each in self._targets
        ]
