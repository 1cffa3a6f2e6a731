"""Spreads each message epidemically, and delivers it once."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import Any, Literal

import attrs

from layerkit.events import Blocked, Flush, Joined, ViewChange, Writable
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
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
from layerkit.layers.common.groups import group_properties, limit_below
from layerkit.layers.common.send_gate import SendGate
from layerkit.properties import BROADCAST, GROUP, LATEST, ORDERED, PURGES, RELIABLE, UNICAST, UNIQUE
from layerkit.toolkit import BoundedMap, DuplicateFilter, Gatherer
from layerkit.toolkit.duplicates import Origin, Versions, new_incarnation
from layerkit.wire.batches import encode_rows, pass_up_encoded, spans

from .announcers import LazyAnnouncer, PromptAnnouncer
from .events import (
    HELLO,
    REPLY,
    Duplicated,
    Graft,
    Greeted,
    Have,
    Prune,
    Push,
    Rumor,
    push_for,
    rumor_for,
)
from .trees import FRESH, Trees

#: Bytes of a batch, and of the largest message that relays push. A larger one is announced,
#: because a second copy of it would cost more than the round trip does.
MAX_PUSHED = 16 * 1024
#: Members that are greeted besides the targets, and peers whose greetings are remembered.
MAX_GREETED, MAX_READERS = 16, 1024
#: Messages in quick succession that go along borrowed trees, before their sender grows its own.
MAX_BORROWED = 3


@attrs.define
class Gossip(Layer):
    """Epidemic broadcast to a group, over any membership layer.

    A node that gets a message for the first time passes it to `fanout` members, until it has
    crossed `rounds` links. With `push: ids` only the first sender pushes the payload; the others
    announce its number, and `repair` fetches it for whoever lacks it, so that a payload crosses
    about one link per node. With `push: tree` those links are kept as a tree, along which later
    payloads are pushed, in batches under load, while their numbers are announced lazily. Nothing
    is delivered twice, and no older value of a key after a newer one. Order is not kept. A message
    with a `to` goes straight to that node.
    """

    provides = (Rumor, Push, Graft, Prune, Have, Blocked, Writable)
    requires = (ViewChange,)
    gives = (GROUP, UNIQUE, LATEST, PURGES)
    needs = (UNICAST,)
    spoils = (ORDERED, RELIABLE, BROADCAST)
    hides = (Sendable,)
    shareable = False

    fanout: int = param(5, "how many members each node passes a message to", least=1, live=True)
    rounds: int = param(32, "the most links that a message may cross", least=1, live=True)
    push: Literal["payloads", "ids", "tree"] = param(
        "payloads", "what relays push: payloads, ids, or payloads along a tree"
    )
    announce_delay: Duration = param(
        0.005, "how long new ids are gathered into one announcement, where no tree is", least=0
    )
    wait: bool = param(True, "whether `send` waits while most members cannot keep up")
    lazy_period: Duration = param(
        0.2, "with `push: tree`, the time between announcements, each to one member", least=0.001
    )

    _ctx: Context = attrs.field(init=False)
    _incarnation: int = attrs.field(default=0, init=False)
    _sent: int = attrs.field(default=0, init=False)
    _relayed: int = attrs.field(default=0, init=False)
    _members: dict[str, None] = attrs.field(factory=dict, init=False)
    _listed: list[str] = attrs.field(factory=list, init=False)
    #: Unless relays push payloads, the members in use. They change seldom, so that ids come in
    #: long runs.
    _targets: list[str] = attrs.field(factory=list, init=False)
    #: The peers that have said that they take part in trees, and whether each reads batches with
    #: keys; the members among them; and the targets that are not.
    _readers: BoundedMap[str, bool] = attrs.field(init=False)
    _tree_members: list[str] = attrs.field(factory=list, init=False)
    _plain_targets: list[str] = attrs.field(factory=list, init=False)
    _greeted: set[str] = attrs.field(factory=set, init=False)
    _trees: Trees = attrs.field(init=False)
    #: How many more messages may borrow a tree, and when the last one did.
    _may_borrow: int = attrs.field(default=MAX_BORROWED, init=False)
    _borrowed_at: float = attrs.field(default=-math.inf, init=False)
    _tell_all: PromptAnnouncer = attrs.field(init=False)
    _tell_plain: PromptAnnouncer = attrs.field(init=False)
    _tell_lazily: LazyAnnouncer = attrs.field(init=False)
    _max_pushed: int = attrs.field(default=0, init=False)
    _seen: DuplicateFilter = attrs.field(factory=DuplicateFilter, init=False)
    _gatherer: Gatherer = attrs.field(init=False)
    _versions: Versions = attrs.field(factory=Versions, init=False)
    _gate: SendGate = attrs.field(init=False)
    #: The peers for which the layers above have been told to hold their direct messages.
    _blocked_for_direct: set[str] = attrs.field(factory=set, init=False)

    def link_needs(self) -> tuple[str, ...]:
        return self.needs if self.push == "payloads" else (*self.needs, "repaired")

    def link_properties(self, below: frozenset[str]) -> frozenset[str]:
        return group_properties(self, below) | {"epidemic"}

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._incarnation = ctx, new_incarnation(ctx)
        self._gate = SendGate(
            ctx, self._members, self._members.__len__, self._spread, wait=self.wait
        )
        self._gatherer = Gatherer(ctx, self._originate_all)
        self._readers = BoundedMap(MAX_READERS)
        self._trees = Trees(ctx, self._readers)
        delay = self.announce_delay
        self._tell_all = PromptAnnouncer(ctx, delay, lambda: self._unblocked(self._targets))
        self._tell_plain = PromptAnnouncer(ctx, delay, lambda: self._unblocked(self._plain_targets))
        if self.push == "tree":
            self._tell_lazily = LazyAnnouncer(ctx, self.lazy_period, self._lazy_peers)
        self._max_pushed = min(MAX_PUSHED, limit_below(ctx)) if self.push == "tree" else 0

    def on_configure(self, ctx: Context) -> None:
        self._targets = self._choose(self._listed)
        self._sort_targets()

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        if event.to is None:
            self._gate.send(event)
            return STOP
        self._gatherer.flush()
        if event.to in self._gate.backpressure.blocked and not event.is_control:
            self._hold_direct(event.to, ctx)

    @down(Batch)
    def send_all(self, batch: Batch, ctx: Context) -> Stop | None:
        self._gatherer.flush()
        if batch.to is not None:
            if batch.to in self._gate.backpressure.blocked:
                self._hold_direct(batch.to, ctx)
            return None
        if self._gate.prejoin.events or not self._members or not self._max_pushed:
            return SPLIT
        self._originate_all(encode_rows(batch), batch.keys if batch.has_keys else None)
        return STOP

    def _hold_direct(self, to: str, ctx: Context) -> None:
        if self.wait:
            self._blocked_for_direct.add(to)
            ctx.up(Blocked(to))

    @up(Rumor)
    def receive(self, event: Rumor, ctx: Context) -> Stop:
        origin = event.sender, event.incarnation
        if event.sender == ctx.address or not self._seen.add(origin, event.number):
            ctx.drop(event, "duplicate")
            return STOP
        if self.push == "tree" and len(event.body) <= MAX_PUSHED:
            self._relay_in_tree(event, origin, [event.body], None)
        elif event.hops < self.rounds and self._listed != [event.source]:
            self._relay(event, origin, ctx)
        if event.key is not None and not self._versions.admit(origin, event.key, event.number):
            ctx.drop(event, "obsolete")
            return STOP
        inner = ctx.decode(event.body)
        inner.source = event.sender
        ctx.up(inner)
        return STOP

    @up(Push)
    def receive_push(self, event: Push, ctx: Context) -> Stop:
        """Only `repair` lets these through, and it has checked them and taken out duplicates."""
        origin, bodies = (event.sender, event.incarnation), event.bodies
        if self.push != "tree":
            return ctx.drop(event, "no_tree")
        if not self._seen.add_span(origin, event.number, event.number + len(bodies)):
            return ctx.drop(event, "duplicate", len(bodies))
        self._relay_in_tree(event, origin, bodies, event.borrowed)
        if event.key is not None and not self._versions.admit(origin, event.key, event.number):
            return ctx.drop(event, "obsolete")
        if event.keys and (fresh := self._versions.admit_all(origin, event.keys, event.number)):
            bodies = list(itertools.compress(bodies, fresh))
            ctx.drop(event, "obsolete", len(fresh) - len(bodies))
        if bodies:
            pass_up_encoded(ctx, bodies, event.sender)
        return STOP

    @up(Greeted)
    def greeted(self, event: Greeted, ctx: Context) -> Stop:
        if self.push == "tree":
            self._readers.refresh(event.peer, event.reads_keys)
            self._sort_targets()
            if event.greeting == HELLO:
                ctx.down(Have([], greeting=REPLY, reads_keys=True, to=event.peer))
        return STOP

    @up(Graft)
    def graft(self, event: Graft, ctx: Context) -> Stop:
        if self.push != "tree" or event.source not in self._members:
            return ctx.drop(event, "not_a_member")
        self._trees.of((event.sender, event.incarnation)).children[event.source] = None
        return STOP

    @up(Prune)
    def prune(self, event: Prune, ctx: Context) -> Stop:
        self._trees.of((event.sender, event.incarnation)).children.pop(event.source or "", None)
        return STOP

    @up(Duplicated)
    def duplicated(self, event: Duplicated, ctx: Context) -> Stop:
        self._trees.duplicated(event.root, event.peer)
        return STOP

    @up(ViewChange)
    def view_changed(self, event: ViewChange, ctx: Context) -> None:
        self._gatherer.flush()
        for member in event.removed:
            self._members.pop(member, None)
            self._readers.pop(member, None)
            self._greeted.discard(member)
            self._trees.forget(member)
        self._members.update(dict.fromkeys(event.added))
        self._listed = list(self._members)
        self._targets = self._choose(self._listed)
        self._sort_targets()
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
        self._gatherer.flush()
        self._gate.prejoin.report(event)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._gatherer.flush()
        self._gate.prejoin.discard()

    def stats(self) -> dict[str, Any]:
        return {
            "sent": self._sent,
            "relayed": self._relayed,
            "held": len(self._gate.prejoin),
            "senders": len(self._seen.windows),
            "keys": len(self._versions),
            "trees": len(self._trees),
        }

    # Sending

    def _spread(self, event: Sendable) -> None:
        body, key = self._ctx.encode(event), key_of(event)
        if key is None and self._max_pushed:
            self._gatherer.add(body)
        else:
            self._gatherer.flush()
            self._originate([body], key)

    def _originate_all(self, bodies: list[bytes], keys: list[str | None] | None = None) -> None:
        if len(bodies) == 1:
            self._originate(bodies, keys[0] if keys else None)
            return
        # A key is in its body and in `keys`, so it takes at most as much again.
        for span in spans(bodies, self._max_pushed // (1 if keys is None else 2)):
            if keys is None or span.stop - span.start == 1:
                self._originate(bodies[span], None if keys is None else keys[span.start])
            else:
                self._originate(bodies[span], None, keys[span])

    def _originate(
        self, bodies: list[bytes], key: str | None, keys: list[str | None] | None = None
    ) -> None:
        ctx, first = self._ctx, self._sent
        origin, self._sent = (ctx.address, self._incarnation), first + len(bodies)
        if self.push == "payloads":
            plain = self._choose(self._listed)
        elif self.push == "ids" or len(bodies[0]) > MAX_PUSHED:
            plain = self._targets
        else:
            plain, borrowed = self._plain_targets, self._borrow(len(bodies))
            peers = (
                self._first_hops(origin) if borrowed is None else self._trees.neighbours(borrowed)
            )
            for peer in peers:
                self._push(push_for(peer, origin, first, 1, key, bodies, borrowed, keys))
            self._tell_lazily.add(origin, first, self._sent)
        if plain:
            for (number, body), peer in itertools.product(enumerate(bodies, first), plain):
                key = key if keys is None else keys[number - first]
                ctx.down(rumor_for(peer, origin, number, 1, key, body))

    def _push(self, push: Push) -> None:
        is_readable = push.keys is None or self._readers.get(push.to or "")
        for each in [push] if is_readable else push.singles():
            self._ctx.down(each)

    def _borrow(self, count: int) -> Origin | None:
        """The tree for this many messages, unless it is this node's own. Once it has used that,
        it always does."""
        if not self._may_borrow:
            return None
        if self._ctx.now - self._borrowed_at > FRESH:
            self._may_borrow = MAX_BORROWED
        direct = self._plain_targets or len(self._members) <= self.fanout
        root = None if direct or count > self._may_borrow else self._trees.to_borrow()
        self._may_borrow = 0 if root is None else self._may_borrow - count
        self._borrowed_at = self._ctx.now
        return root

    def _first_hops(self, origin: Origin) -> list[str]:
        """This node's children in its own tree, made up to `fanout` from the targets."""
        children = self._trees.of(origin).children
        peers = self._unblocked(children)
        if (room := len(self._targets) - len(self._plain_targets) - len(peers)) > 0:
            peers += [t for t in self._targets if t not in peers and t in self._readers][:room]
        return peers

    # Relaying

    def _relay(self, rumor: Rumor, origin: Origin, ctx: Context) -> None:
        self._relayed += 1
        if self.push != "payloads":
            self._tell_all.add(origin, rumor.number, rumor.number + 1, rumor.source)
            return
        informed, hops = (rumor.source, rumor.sender), rumor.hops + 1
        for target in self._choose([each for each in self._listed if each not in informed]):
            ctx.down(rumor_for(target, origin, rumor.number, hops, rumor.key, rumor.body))

    def _relay_in_tree(
        self, event: Rumor | Push, origin: Origin, bodies: list[bytes], borrowed: Origin | None
    ) -> None:
        source, start, end = event.source or "", event.number, event.number + len(bodies)
        if borrowed is None:
            tree = self._trees.of(origin)
            had_parent, peers = tree.parent is not None, tree.children
            as_planned = self._trees.arrived(origin, end, source, pushed=type(event) is Push)
        else:
            had_parent = as_planned = True
            peers = dict.fromkeys(self._trees.neighbours(borrowed))
        if event.hops >= self.rounds or self._listed == [source]:
            return
        self._relayed += len(bodies)
        hops, blocked = event.hops + 1, self._gate.backpressure.blocked
        keys = event.keys if isinstance(event, Push) else None
        for peer in peers:
            if peer != source and peer != event.sender and peer not in blocked:
                self._push(push_for(peer, origin, start, hops, event.key, bodies, borrowed, keys))
        self._tell_lazily.add(origin, start, end)
        if not as_planned:  # The tree is being built or mended, so others may lack them too.
            self._tell_all.add(
                origin, start, end, source, pushed=had_parent and not self._plain_targets
            )
        elif self._plain_targets:
            self._tell_plain.add(origin, start, end, source)

    # Members

    def _unblocked(self, members: Iterable[str]) -> list[str]:
        blocked = self._gate.backpressure.blocked
        return [each for each in members if each not in blocked]

    def _lazy_peers(self) -> list[str]:
        members = self._tree_members
        return self._unblocked(members) if self._gate.backpressure.blocked else members

    def _sort_targets(self) -> None:
        """Greet new members, and note the targets that have not answered."""
        if self.push != "tree":
            return
        self._tree_members = [each for each in self._readers if each in self._members]
        self._plain_targets = [each for each in self._targets if each not in self._readers]
        for member in (*self._listed[:MAX_GREETED], *self._plain_targets):
            if member not in self._greeted:
                self._greeted.add(member)
                self._ctx.down(Have([], greeting=HELLO, reads_keys=True, to=member))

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
        self._sort_targets()
