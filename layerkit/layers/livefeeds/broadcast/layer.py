"""Starts and relays the trees of publications, and delivers those that this node wants."""

from __future__ import annotations

from collections import deque
from typing import Any

import attrs

from layerkit import events
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    ChannelClose,
    Context,
    Layer,
    Malformed,
    Message,
    Sendable,
    Size,
    Stop,
    down,
    param,
    up,
)
from layerkit.kernel.events import key_of
from layerkit.kernel.notices import Undelivered
from layerkit.layers.common.delivery import DeliveryQueue
from layerkit.layers.common.groups import (
    encode_routed,
    group_properties,
    limit_below,
    routing_view,
    strip_route,
)
from layerkit.layers.common.send_gate import SendGate
from layerkit.properties import (
    BROADCAST,
    GROUP,
    LATEST,
    ORDERED,
    PUBSUB,
    PURGES,
    RELIABLE,
    UNICAST,
    UNIQUE,
)
from layerkit.toolkit import BoundedMap, DuplicateFilter, Ranges, encode_rows
from layerkit.toolkit.duplicates import new_incarnation
from layerkit.toolkit.history import OVERHEAD
from layerkit.wire.batches import build_plain, spans, unpack_each

from ..events import (
    ChainFailed,
    Placement,
    PublicationAccepted,
    PublicationArrived,
    SharedReaders,
    SharedView,
)
from ..publication import MAX_RUN, MAX_RUN_BYTES, Publication, body_of
from ..readers import RunReaders
from ..view import RING, MemberEntry, MemberView, split
from .filter_history import FilterHistory
from .stranded import StrandedPublications
from .wire import READS_RUNS, READS_RUNS_QUERY, Delegate, HandBack, Submit

#: Delegated ranges that are remembered in case they are handed back, and for how many seconds.
MAX_DELEGATED, DELEGATED_FOR = 4096, 10.0
#: Seconds after which a publication that was submitted to a super node is taken to have been
#: broadcast, if keep-alives still come from that node.
BROADCAST_WITHIN = 10.0
#: Nodes without a view that a publication may cross on its way to the root of its tree.
MAX_DETOURS = 3

#: The events of a publication or a run. The same filters match all, so the first stands for them.
#: Of this node's own runs, which it does not deliver, only the first is given.
Content = list[Any]


@attrs.define
class FilteredBroadcast(Layer):
    """Content-based publish/subscribe, in which only the nodes that want a message carry it.

    The publisher cuts the members whose filters match into `fanout` ranges, from a random offset.
    The first member of each range gets the message, and does the same with the rest of its range.
    If that member's view is stale, or it cannot be reached, the sender covers the range itself. A
    node without a view publishes through its super node. Nothing is delivered twice, and no older
    value of a key after a newer one. Order is not kept. A message with a `to` goes straight to
    that node.
    """

    provides = (Submit, Delegate, HandBack, PublicationAccepted, events.Blocked, events.Writable)
    requires = (SharedView,)
    gives = (GROUP, PUBSUB, UNIQUE, LATEST, PURGES)
    needs = (UNICAST,)
    excludes = (PUBSUB,)
    spoils = (ORDERED, RELIABLE, BROADCAST)
    hides = (Sendable,)
    shareable = False

    fanout: int = param(4, "children of each node in a message's tree", least=1)
    hold: Size = param(
        32 * 2**20, "bytes kept for a slow reader, and again in case the super node fails", least=1
    )

    _ctx: Context = attrs.field(init=False)
    _view: MemberView = attrs.field(factory=MemberView, init=False)
    _filters: FilterHistory = attrs.field(factory=FilterHistory, init=False)
    _delivery: DeliveryQueue = attrs.field(init=False)
    _incarnation: int = attrs.field(default=0, init=False)
    _sent: int = attrs.field(default=0, init=False)
    _seen: DuplicateFilter = attrs.field(factory=DuplicateFilter, init=False)
    _relayed: DuplicateFilter = attrs.field(factory=DuplicateFilter, init=False)
    _last_ticket: int = attrs.field(default=0, init=False)
    #: By ticket: the publication, and the keys at the ends of the range.
    _delegated: BoundedMap[int, tuple[Publication, int, int]] = attrs.field(init=False)
    _placement: Placement = attrs.field(factory=Placement, init=False)
    #: Publications that went to the super node, each with the time that it went; their bytes; and
    #: whether any may not have got there.
    _submitted: deque[tuple[Publication, float]] = attrs.field(factory=deque, init=False)
    _submitted_size: int = attrs.field(default=0, init=False)
    _in_doubt: bool = attrs.field(default=False, init=False)
    #: The first hops of this node's last message, whose back-pressure reaches the application.
    _first_hops: list[str] = attrs.field(factory=list, init=False)
    _stranded: StrandedPublications = attrs.field(init=False)
    _gate: SendGate = attrs.field(init=False)
    _readers: RunReaders = attrs.field(init=False)
    _max_run_bytes: int = attrs.field(default=0, init=False)

    def link_properties(self, below: frozenset[str]) -> frozenset[str]:
        above = group_properties(self, below - {"repaired"})
        return above | {"repaired"} if "feed-repaired" in below else above

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._incarnation = ctx, new_incarnation(ctx)
        self._delivery, self._delegated = DeliveryQueue(ctx, self.hold), BoundedMap(MAX_DELEGATED)
        self._gate = SendGate(ctx, self._first_hops, self._has_peer, self._publish)
        self._stranded = StrandedPublications(ctx, self.hold)
        self._readers = RunReaders(ctx, lambda peer: ctx.down(HandBack(READS_RUNS_QUERY, to=peer)))
        self._max_run_bytes = min(MAX_RUN_BYTES, limit_below(ctx), self.hold // 64)
        self._expire_delegated(0)

    def stats(self) -> dict[str, Any]:
        held = len(self._gate.prejoin)
        return {"sent": self._sent, "held": held, "buffered_bytes": self._delivery.size}

    # From above

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        if event.to is not None:
            return None
        self._gate.send(event)
        return STOP

    @down(Batch)
    def send_all(self, batch: Batch, ctx: Context) -> Stop | None:
        """Publishes each stretch of rows that the same filters match as a run."""
        if batch.to is not None:
            return None
        is_plain = batch.kind is Message and not batch.has_keys
        if not is_plain or self._gate.prejoin.events or not self._has_peer():
            return SPLIT
        rows = encode_rows(batch)
        for length in self._view.alike(batch, self._filters.current):
            alike, rows = rows[:length], rows[length:]
            for span in spans(alike, self._max_run_bytes, MAX_RUN):
                self._originate(alike[span], None, ctx.decode(alike[span.start]))
        return STOP

    @down(events.Subscribe)
    def subscribe(self, event: events.Subscribe, ctx: Context) -> None:
        self._filters.change(event.filter, ctx.now)

    @down(events.PauseReading, events.ResumeReading)
    def pause_or_resume(self, event: object, ctx: Context) -> Stop:
        """The layers below keep reading, since other nodes depend on this one to relay."""
        self._delivery.pause(isinstance(event, events.PauseReading))
        return STOP

    @down(events.Flush)
    def flush(self, event: events.Flush, ctx: Context) -> None:
        self._gate.prejoin.report(event)
        event.report(len(self._submitted) if self._in_doubt else 0)
        event.held_above += len(self._stranded)

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._gate.prejoin.discard()
        self._delivery.close()

    # Publications

    @up(Submit)
    def submitted(self, event: Submit, ctx: Context) -> Stop:
        publication = Publication.from_wire(event.publication, event.age, ctx.now)
        detours = min(max(event.detours, 0), MAX_DETOURS) + 1
        for part, content in self._open_new(publication):
            self._start_tree(part, content, detours)
        return STOP

    @up(Delegate)
    def relay(self, event: Delegate, ctx: Context) -> Stop:
        publication = Publication.from_wire(event.publication, event.age, ctx.now)
        is_covered = True
        for part, content in self._open_new(publication):
            if part.mark(self._relayed):
                found = (
                    self._matching(content, event.low, event.high) if self._view.complete else []
                )
                if len(found) < event.others:
                    ctx.count("handed_back")
                    is_covered = False
                else:
                    self._delegate(part, found, event.high)
            elif event.others > 0:
                # A node relays a publication for one range only, so that it can never loop.
                is_covered = False
            self._accept(part, content)
        if not is_covered:
            ctx.down(HandBack(event.ticket, to=event.source))
        return STOP

    @up(HandBack)
    def handed_back(self, event: HandBack, ctx: Context) -> Stop:
        if event.ticket in (READS_RUNS_QUERY, READS_RUNS):
            self._readers.answered(event.source or "")
            if event.ticket == READS_RUNS_QUERY:
                ctx.down(HandBack(READS_RUNS, to=event.source))
            return STOP
        if event.ticket not in self._delegated:
            return ctx.drop(event, "forgotten_range")
        self._take_back(event.ticket)
        return STOP

    @up(PublicationArrived)
    def arrived(self, event: PublicationArrived, ctx: Context) -> Stop:
        for part, content in self._open_new(event.publication):
            self._accept(part, content)
        return STOP

    @up(events.SendFailed)
    def reroute(self, event: events.SendFailed, ctx: Context) -> None:
        if isinstance(failed := event.event, Submit):
            self._in_doubt = True
        elif isinstance(failed, Delegate):
            instead = self._take_back(failed.ticket) if failed.ticket in self._delegated else []
            publication = Publication.from_wire(failed.publication, failed.age, ctx.now)
            if self._is_own(publication):
                self._stranded.failed(publication, len(instead))

    @up(ChainFailed)
    def chain_failed(self, event: ChainFailed, ctx: Context) -> None:
        if self._is_own(event.publication):
            self._stranded.failed(event.publication, 0)

    # Membership

    @up(SharedView)
    def attach(self, event: SharedView, ctx: Context) -> None:
        self._view, event.view.routes_by_filter = event.view, True
        ctx.down(SharedReaders(self._readers))

    @up(Placement)
    def placed(self, event: Placement, ctx: Context) -> None:
        self._in_doubt |= event.super_node != self._placement.super_node and bool(self._submitted)
        self._placement = event
        while self._submitted and not self._in_doubt:
            _, submitted_at = self._submitted[0]
            if ctx.now - submitted_at < BROADCAST_WITHIN:
                break
            self._forget_oldest_submitted()
        self._submit_again()

    @up(events.ViewChange, events.Joined)
    def changed(self, event: events.ViewChange | events.Joined, ctx: Context) -> None:
        self._gate.joined |= isinstance(event, events.Joined)
        if self._view.complete:
            self._submit_again()
        if isinstance(event, events.ViewChange):
            for peer in event.removed:
                self._readers.forget(peer)
        if isinstance(event, events.ViewChange) and event.added:
            self._send_stranded()
        self._gate.review()

    @up(events.Blocked, events.Writable)
    def pressure(self, event: events.Blocked | events.Writable, ctx: Context) -> Stop:
        self._gate.note(event)
        return STOP

    def _has_peer(self) -> bool:
        view = self._view
        others = len(view.ring) > (self._ctx.address in view.members) or self._placement.sub_nodes
        return bool(view.complete and others) or self._placement.super_node is not None

    def _publish(self, event: Sendable) -> None:
        self._originate([encode_routed(event, self._ctx)], key_of(event), event)

    def _originate(self, bodies: list[bytes], key: str | None, first: Sendable) -> None:
        ctx = self._ctx
        identity = ctx.address, self._incarnation, self._sent
        publication = Publication(*identity, key, body_of(bodies), ctx.now)
        self._sent += len(bodies)
        self._first_hops[:] = self._start_tree(publication, [first], detours=0)
        if self._gate.backpressure.blocked:
            self._gate.regulate()

    def _open(self, publication: Publication) -> list[tuple[Publication, Content]]:
        """Decode a publication. A run stays whole if every known filter treats its rows alike."""
        if not publication.is_run:
            return [(publication, [self._ctx.decode(publication.body)])]
        if messages := build_plain(unpack_each(publication.bodies), publication.publisher):
            batch, own = Batch.of(messages), self._filters.current
            if not batch.has_keys and len(self._view.alike(batch, own)) == 1:
                return [(publication, messages)]
        return self._open_singly(publication)

    def _open_new(self, publication: Publication) -> list[tuple[Publication, Content]]:
        """`_open`, which also takes a run apart if any of it has been here before."""
        if publication.is_run:
            numbers = Ranges((publication.number, publication.numbers.stop))
            if any(numbers & each.of(publication.origin) for each in (self._seen, self._relayed)):
                return self._open_singly(publication)
        return self._open(publication)

    def _open_singly(self, run: Publication) -> list[tuple[Publication, Content]]:
        parts = []
        for each in run.singles():
            try:
                parts.append((each, [self._ctx.decode(each.body)]))
            except Malformed as error:
                self._ctx.failed(error, Sendable(source=run.publisher))
        return parts

    def _start_tree(self, publication: Publication, content: Content, detours: int) -> list[str]:
        """Be the root of the tree, or without a view ask the super node. Returns the first hops."""
        ctx, super_node = self._ctx, self._placement.super_node
        if not self._view.complete:
            if detours > MAX_DETOURS:
                ctx.drop(None, "no_view", len(publication.numbers))
                return []
            for each in publication.singles():
                self._keep_submitted(each)
            for each in self._readers.fit(publication, super_node) if super_node else ():
                ctx.down(Submit(*each.to_wire(ctx.now), detours, to=super_node))
            self._in_doubt |= super_node is None
            self._accept(publication, content)
            return [super_node] if super_node else []
        first_hops = [] if super_node else list(self._placement.sub_nodes[:1])
        found: list[MemberEntry] = []
        if publication.mark(self._relayed):
            found, children = self._delegate_all(publication, content, was_wanted=False)
            first_hops += children
        self._accept(publication, content, root_of=found)
        return first_hops

    def _delegate_all(
        self, publication: Publication, content: Content, was_wanted: bool
    ) -> tuple[list[MemberEntry], list[str]]:
        """Delegate the whole ring. Returns the members that match, and this node's children."""
        ctx = self._ctx
        offset = ctx.random.randrange(RING)
        found = self._matching(content, offset, offset)
        children = self._delegate(publication, found, offset)
        is_wanted = was_wanted or any(each.address != ctx.address for each in found)
        if self._is_own(publication):
            has_chain = self._placement.super_node is None and bool(self._placement.sub_nodes)
            chained = has_chain and self._filters.current.matches(*routing_view(content[0]))
            if is_wanted or chained:
                self._stranded.sent(publication, len(children) + chained)
        return found, children

    def _is_own(self, publication: Publication) -> bool:
        return publication.origin == (self._ctx.address, self._incarnation)

    def _send_stranded(self) -> None:
        """A node that has meanwhile become a sub node sends them through its super node."""
        for publication in self._stranded.take_all():
            content = [self._ctx.decode(publication.body)]
            if self._view.complete:
                self._delegate_all(publication, content, was_wanted=True)
            else:
                self._start_tree(publication, content, detours=0)

    def _matching(self, content: Content, low: int, high: int) -> list[MemberEntry]:
        return self._view.matching(*routing_view(content[0]), low, high)

    def _delegate(self, publication: Publication, found: list[MemberEntry], high: int) -> list[str]:
        """Share a range that ends at `high` among the members `found` in it. Returns those that
        became this node's children."""
        ctx, children = self._ctx, []
        found = self._view.reachable(found, ctx.address)
        for child, end, others in split(found, high, self.fanout):
            for part in self._readers.fit(publication, child.address):
                ticket = self._last_ticket = self._last_ticket + 1
                if others:
                    self._delegated[ticket] = part, child.key, end
                wire = part.to_wire(ctx.now)
                ctx.down(Delegate(*wire, child.key, end, others, ticket, to=child.address))
            ctx.count("relayed", len(publication.numbers))
            children.append(child.address)
        return children

    def _take_back(self, ticket: int) -> list[str]:
        """Delegate a range again, now without its first member. Returns the new children."""
        publication, low, high = self._delegated.pop(ticket)
        children = [
            self._delegate(part, self._matching(content, low, high), high)
            for part, content in self._open(publication)
        ]
        return min(children, key=len, default=[])

    def _expire_delegated(self, up_to_ticket: int) -> None:
        delegated, newest = self._delegated, self._last_ticket
        while delegated and next(iter(delegated)) <= up_to_ticket:
            delegated.popitem(last=False)
        self._ctx.after(DELEGATED_FOR, lambda: self._expire_delegated(newest))

    def _accept(
        self,
        publication: Publication,
        content: Content,
        *,
        root_of: list[MemberEntry] | None = None,
    ) -> None:
        """If the publication is new, show it to the layers below, and deliver it if it matches."""
        ctx, origin, first = self._ctx, publication.origin, publication.number
        if not publication.mark(self._seen):
            ctx.drop(None, "duplicate", len(publication.numbers))
            return
        matches = self._filters.current.matches(*routing_view(content[0]))
        digests = tuple(dict.fromkeys(each.digest for each in root_of or ()))
        ctx.down(PublicationAccepted(publication, matches, root_of is not None, digests))
        if not matches or publication.publisher == ctx.address:
            return
        size, sent_at = len(publication.body), publication.sent_at
        if len(content) > 1 and self._filters.at(sent_at) is self._filters.current:
            self._delivery.deliver_all(content, size, origin, first)
            return
        for number, inner in enumerate(content, first):
            if self._filters.matched_at(inner, sent_at):
                self._delivery.deliver(strip_route(inner), size // len(content), origin, number)
            else:
                ctx.drop(inner, "before_subscription")

    def _keep_submitted(self, publication: Publication) -> None:
        self._submitted.append((publication, self._ctx.now))
        self._submitted_size += len(publication.body) + OVERHEAD
        while self._submitted_size > self.hold and len(self._submitted) > 1:
            self._forget_oldest_submitted()
            if self._in_doubt:
                self._ctx.drop(None, "unknown_fate")
                self._ctx.notify(Undelivered(None, 0, 1, "the super node does not answer"))

    def _forget_oldest_submitted(self) -> None:
        oldest, _ = self._submitted.popleft()
        self._submitted_size -= len(oldest.body) + OVERHEAD

    def _submit_again(self) -> None:
        """Publish again what a failed super node may have lost. Receivers drop the duplicates."""
        if self._in_doubt and (self._view.complete or self._placement.super_node is not None):
            again, self._submitted = self._submitted, deque()
            self._submitted_size, self._in_doubt = 0, False
            for publication, _ in again:
                self._start_tree(publication, [self._ctx.decode(publication.body)], detours=0)
