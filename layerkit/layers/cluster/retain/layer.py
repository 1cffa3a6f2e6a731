"""Sends, stores and delivers retained values."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from layerkit import (
    SPLIT,
    STOP,
    Batch,
    Context,
    Duration,
    Hold,
    Layer,
    Message,
    SendError,
    Size,
    Stop,
    down,
    events,
    param,
    up,
)
from layerkit.notices import Gap
from layerkit.properties import DURABLE, RETENTION, UNICAST, VIEW_SYNCHRONY, VIEWS
from layerkit.toolkit import Alarm, BoundedMap, Versions, checked, every_staggered, pack, unpack

from . import wire
from .catch_up import MAX_WANTED, CatchUp
from .values import OVERHEAD, MemberValues, Origin, Value

#: Seconds for which a departed member's values are kept, unseen. It is longer than `repair` keeps
#: a message, so that a late one is still known for a repeat.
LINGER = 330.0
#: Bytes that answer one `Fetch`; replicas that are kept; peers to compare with.
BURST, MAX_REPLICAS, MAX_PEERS = 512 * 1024, 8192, 64
#: Keys, of all senders together, whose last delivered number is remembered.
#: Seconds for which new subscriptions are gathered before values are matched to them.
REPLAY_DELAY = 0.005

_Page = tuple[list[tuple[str, int, str | None, bytes]], list[str] | None]


@attrs.define
class Retain(Layer):
    """Keeps each member's last retained value of each key: `send(retain=True)` and `retract`.

    A value reaches every member that matches it once, however late that member joins or subscribes,
    for as long as its sender is in the view. If the sender leaves and comes back, as after a
    partition, its values come again. Every node holds all the members' values.
    """

    provides = (
        *(wire.Numbered, wire.Retraction, wire.Values, wire.Fetched),
        *(wire.Summary, wire.Holdings, wire.Fetch, events.Retracted),
    )
    requires = (events.NewView,)
    gives = (RETENTION,)
    needs = (VIEWS, UNICAST)
    excludes = (VIEW_SYNCHRONY, DURABLE)
    hides = ()
    shareable = False

    capacity: Size = param(
        2**20, "the most bytes that one member retains, counting 100 more for each key", least=1
    )
    period: Duration = param(2.0, "the time between comparisons with a peer", least=0.01)

    _ctx: Context = attrs.field(init=False)
    _replicas: BoundedMap[Origin, MemberValues] = attrs.field(init=False)
    _members: Mapping[str, int] = attrs.field(factory=dict, init=False)
    _peers: BoundedMap[str, None] = attrs.field(factory=lambda: BoundedMap(MAX_PEERS), init=False)
    _catch_up: CatchUp = attrs.field(init=False)
    _settled: bool = attrs.field(default=False, init=False)
    #: The bytes set aside for each of this node's keys, their sum, and its last number.
    _reserved: dict[str, int] = attrs.field(factory=dict, init=False)
    _reserved_bytes: int = attrs.field(default=0, init=False)
    _number: int = attrs.field(default=0, init=False)
    #: Last values that were retained while this node was alone. The layers below would hold every
    #: value for the first peer, also those that have been replaced or retracted since.
    _withheld: dict[str, wire.Numbered] = attrs.field(factory=dict, init=False)
    #: The number of the last message that went up for each sender and key, retained or not.
    _delivered: Versions = attrs.field(factory=Versions, init=False)
    _matches: Callable[[str | None, Any], bool] = attrs.field(default=lambda *_: True, init=False)
    #: The topics of the subscriptions that have yet to be given their values.
    _new_topics: set[str | None] = attrs.field(factory=set, init=False)
    _replaying: Alarm = attrs.field(init=False)
    _joining: Hold | None = attrs.field(default=None, init=False)
    #: Whether the application has a callback for `Retracted`.
    _reports_ends: bool = attrs.field(default=False, init=False)
    _paused: bool = attrs.field(default=False, init=False)

    def on_open(self, ctx: Context) -> None:
        self._ctx = ctx
        self._replicas = BoundedMap(MAX_REPLICAS, lambda *_: ctx.drop(None, "too_many_replicas"))
        self._replaying = Alarm(ctx)
        self._catch_up = CatchUp(ctx, self._lacking, self._others)
        every_staggered(ctx, self.period, self._tick)

    def stats(self) -> dict[str, Any]:
        replicas = self._current()
        return {
            "own_keys": len(self._reserved),
            "own_bytes": self._reserved_bytes,
            "values": sum(len(each.values) for each in replicas),
            "stored_bytes": sum(each.size for each in self._replicas.values()),
        }

    # Sending

    @down(events.Reserve)
    def reserve(self, event: events.Reserve, ctx: Context) -> Stop:
        if ctx.address not in self._members:
            raise SendError("an observer cannot retain values")
        size = 0 if event.size is None else event.size + len(event.key) + OVERHEAD
        total = self._reserved_bytes - self._reserved.get(event.key, 0) + size
        if total > self.capacity:
            raise SendError(
                f"this would make {total} bytes of retained values, and `retain.capacity` is "
                f"{self.capacity}: retract some, or raise it on every member"
            )
        event.was_held = self._reserved.pop(event.key, None) is not None
        self._reserved_bytes = total
        if size:
            self._reserved[event.key] = size
        return STOP

    @down(Message)
    def send(self, event: Message, ctx: Context) -> Stop | None:
        """A plain message with a key is numbered too, so no older retained value follows it."""
        if event.key is None or ctx.address not in self._members:
            return None
        sent = self._numbered(wire.Numbered, event.payload, event.topic, event.key)
        self._send(event, sent if event.to is None else attrs.evolve(sent, to=event.to))
        return STOP

    @down(Batch)
    def send_all(self, batch: Batch, ctx: Context) -> Stop | None:
        if not batch.has_keys or ctx.address not in self._members:
            return None
        if None in batch.keys or self._withheld:
            return SPLIT
        incarnation, count = self._members[ctx.address], len(batch)
        numbers = range(self._number + 1, self._number + 1 + count)
        self._number += count
        ctx.down(batch.recast(wire.Numbered, incarnation=[incarnation] * count, number=numbers))
        return STOP

    @down(events.Retain, events.Retract)
    def change(self, call: events.Retain | events.Retract, ctx: Context) -> Stop:
        message = call.message
        if message.key is None or message.to is not None or ctx.address not in self._members:
            raise SendError("a retained value has a `key`, and goes from a member to everyone")
        if isinstance(call, events.Retract):
            sent = self._numbered(wire.Retraction, message.key, None, None)
        else:
            sent = self._numbered(wire.Numbered, message.payload, message.topic, message.key)
        own = self._replica((ctx.address, sent.incarnation))
        sent.previous = own.complete
        self._apply(own, sent)
        self._send(message, sent)
        call.succeed()
        return STOP

    def _numbered(
        self, kind: type[wire.Numbered], payload: Any, topic: str | None, key: str | None
    ) -> wire.Numbered:
        self._number += 1
        return kind(payload, topic, key, self._members[self._ctx.address], self._number)

    def _send(self, event: Message, sent: wire.Numbered) -> None:
        ctx = self._ctx
        sent.source, sent.header_stack = event.source, event.header_stack
        if sent.key is not None:
            sent.obsolescence = event.obsolescence
        if event.to is None:
            self._withheld.pop(event.key or "", None)
        if len(self._members) > 1 or sent.previous is None:
            ctx.down(sent)
        elif sent.key is not None:
            self._withheld[sent.key] = sent

    # Receiving

    @up(wire.Numbered)
    def receive(self, event: wire.Numbered, ctx: Context) -> Stop:
        replica = self._replica((event.source or "", event.incarnation))
        is_stored = self._apply(replica, event)
        if (key := event.key) is None:
            return STOP
        if event.number <= self._delivered.get(replica, key):
            return ctx.drop(event, "obsolete")
        # A value whose sender is not in the view waits until it is, if it ever is.
        is_current = event.previous is None or self._is_member(replica.origin)
        if is_current and self._matches(event.topic, event.payload):
            message = Message(event.payload, event.topic, key, to=event.to)
            self._deliver(replica, message, event.number)
        elif is_stored:
            replica.undelivered.add(key)
        else:
            ctx.drop(event, "filtered")
        return STOP

    @up(Batch.holding(wire.Numbered))
    def receive_all(self, batch: Batch, ctx: Context) -> Stop:
        """The usual batch has only plain messages, each newer than all before it."""
        rows = batch.messages
        incarnation, numbers = rows[0].incarnation, [row.number for row in rows]
        if [row for row in rows if row.previous is not None or row.incarnation != incarnation]:
            return SPLIT
        replica, keys = self._replica((batch.source or "", incarnation)), batch.keys
        newest = self._delivered.newest(replica)
        is_in_order = newest < numbers[0] and numbers == sorted(set(numbers))
        if not is_in_order or None in keys or not replica.undelivered.isdisjoint(keys):
            return SPLIT
        if not all(map(self._matches, batch.topics, batch.payloads)):
            return SPLIT
        self._delivered.record(replica, keys, numbers)
        ctx.up(batch.recast(Message))
        return STOP

    @down(events.InterestChanged)
    def interest_changed(self, event: events.InterestChanged, ctx: Context) -> None:
        """A new subscription gets the values that no standing subscription matches."""
        self._matches = event.matches
        if not event.added:
            for replica in self._replicas.values():
                for value in replica.on_topics([event.topic]):
                    is_last = value.number >= self._delivered.get(replica, value.key)
                    if is_last and not self._matches(value.topic, unpack(value.data)):
                        replica.undelivered.add(value.key)
        elif self._replicas:
            self._new_topics.add(event.topic)
            if not self._replaying.is_set:
                hold = ctx.hold_ready("retained values")
                self._replaying.set(REPLAY_DELAY, lambda: self._serve_subscriptions(hold))

    def _serve_subscriptions(self, hold: Hold) -> None:
        topics, self._new_topics = self._new_topics, set()
        for replica in self._current():
            if replica.undelivered:
                self._replay(replica, replica.on_topics(topics))
        hold.release()

    @up(events.NewView)
    def view_changed(self, event: events.NewView, ctx: Context) -> None:
        before, self._members = self._members, event.incarnations
        for member in event.view.left:
            if (replica := self._replicas.get((member, before.get(member, 0)))) is not None:
                replica.undelivered, replica.last_member = set(replica.values), ctx.now
                for value in replica.on_topics([None]):
                    self._report_end(member, value)
        arrivals = ((each, self._members[each]) for each in event.view.joined)
        for replica in (self._replicas[each] for each in arrivals if each in self._replicas):
            # After the view, which is still on its way up.
            ctx.soon(lambda each: self._replay(each, each.on_topics([None])), replica)
        self._catch_up.review()
        if len(self._members) > 1:
            withheld, self._withheld = self._withheld, {}
            for message in withheld.values():
                ctx.down(message)

    # What holds now

    @down(events.ListRetained)
    def list_values(self, event: events.ListRetained, ctx: Context) -> Stop:
        for replica in self._current():
            event.found += (
                Message(unpack(each.data), each.topic, each.key, source=replica.origin[0])
                for each in replica.on_topics([event.topic])
            )
        return STOP

    @down(events.CallbackAdded)
    def callback_added(self, event: events.CallbackAdded, ctx: Context) -> None:
        self._reports_ends |= issubclass(events.Retracted, event.kind)

    def _value_ended(self, origin: Origin, value: Value) -> None:
        if self._is_member(origin):
            self._report_end(origin[0], value)

    def _report_end(self, source: str, value: Value) -> None:
        is_wanted = self._reports_ends and source != self._ctx.address
        if is_wanted and self._matches(value.topic, unpack(value.data)):
            self._ctx.up(events.Retracted(source, value.key, value.topic))

    # Joining, and anti-entropy

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> None:
        self._settled = not event.contacts
        if event.contacts:
            self._joining = ctx.hold_ready()

    @up(events.Joined)
    def joined(self, event: events.Joined, ctx: Context) -> Stop:
        def caught_up() -> None:
            self._settled = True
            ctx.up(events.Joined())
            if self._joining is not None:
                self._joining.release()

        self._catch_up.join(caught_up)
        return STOP

    @up(events.ViewChange)
    def peers_changed(self, event: events.ViewChange, ctx: Context) -> None:
        for peer in event.removed:
            self._peers.pop(peer, None)
        self._peers.update(dict.fromkeys(event.added))

    @down(events.Flush)
    def flush(self, event: events.Flush, ctx: Context) -> None:
        """A value that is retained alone is owed to nobody; one that awaits the join is."""
        if not self._settled:
            event.held_above += len(self._withheld)

    @down(events.PauseReading, events.ResumeReading)
    def pause_or_resume(self, event: object, ctx: Context) -> None:
        self._paused = isinstance(event, events.PauseReading)

    @up(wire.Summary)
    def summary(self, event: wire.Summary, ctx: Context) -> Stop:
        positions = self._positions()
        if event.checksum != _checksum(positions):
            ctx.down(wire.Holdings(positions, self._settled, to=event.source))
        return STOP

    @up(wire.Holdings)
    def holdings(self, event: wire.Holdings, ctx: Context) -> Stop:
        self._catch_up.offered(event)
        return STOP

    @up(wire.Fetch)
    def serve(self, event: wire.Fetch, ctx: Context) -> Stop:
        room = BURST
        for owner, incarnation, since in event.positions[:MAX_WANTED]:
            if room > 0 and (replica := self._replicas.get((owner, incarnation))) is not None:
                for page, size in replica.pages(since):
                    ctx.down(attrs.evolve(page, to=event.source, source=ctx.address))
                    if (room := room - size - OVERHEAD) <= 0:
                        break
        ctx.down(wire.Fetched(to=event.source, source=ctx.address))
        return STOP

    @up(wire.Values)
    def values(self, event: wire.Values, ctx: Context) -> Stop:
        self._catch_up.progressed(event.source)
        rows, keys = checked(_Page, event.payload)
        replica, values = self._replica((event.owner, event.incarnation)), [Value(*e) for e in rows]
        if not event.since <= replica.complete < event.until or event.owner == ctx.address:
            return ctx.drop(event, "out_of_turn")
        replica.prune(event, values, keys)
        known, replica.complete = replica.complete, event.until
        for value in values:
            is_new = value.number > known and self._store(replica, value)
            if is_new and value.number > self._delivered.get(replica, value.key):
                replica.undelivered.add(value.key)
        replica.last_retraction = max(replica.last_retraction, event.last_retraction)
        self._replay(replica, values)
        return STOP

    @up(events.Receiving)
    def receiving(self, event: events.Receiving, ctx: Context) -> None:
        self._catch_up.progressed(event.peer)

    @up(wire.Fetched)
    def fetched(self, event: wire.Fetched, ctx: Context) -> Stop:
        self._catch_up.fetched(event.source)
        return STOP

    def _tick(self) -> None:
        now = self._ctx.now
        for replica in self._current():
            replica.last_member = now
        for replica in [e for e in self._replicas.values() if e.last_member <= now - LINGER]:
            self._delivered.forget(self._replicas.pop(replica.origin))
        # Peers have links already. Other members would each take a new one.
        peers = [each for each in self._peers if each in self._members] or self._others()
        if peers and self._settled and not self._paused:
            checksum = _checksum(self._positions())
            self._ctx.down(wire.Summary(checksum, to=self._ctx.random.choice(peers)))

    # The replicas

    def _replica(self, origin: Origin) -> MemberValues:
        if origin not in self._replicas:
            self._replicas[origin] = MemberValues(origin, self._ctx.now, self._value_ended)
        return self._replicas[origin]

    def _is_member(self, origin: Origin) -> bool:
        return self._members.get(origin[0]) == origin[1]

    def _current(self) -> list[MemberValues]:
        return [each for origin, each in self._replicas.items() if self._is_member(origin)]

    def _positions(self) -> list[wire.Position]:
        return [(*each.origin, each.complete) for each in self._current() if each.complete]

    def _lacking(self, offered: list[wire.Position]) -> list[wire.Position]:
        lacking = []
        for owner, incarnation, theirs in offered:
            replica = self._replicas.get((owner, incarnation))
            ours = 0 if replica is None else replica.complete
            if ours < theirs and self._is_member((owner, incarnation)):
                lacking.append((owner, incarnation, ours))
        return lacking

    def _others(self) -> list[str]:
        ranked = dict.fromkeys([*self._ctx.contacts, *self._peers, *self._members])
        return [each for each in ranked if each in self._members and each != self._ctx.address]

    def _apply(self, replica: MemberValues, event: wire.Numbered) -> bool:
        """Make the change that a message stands for, and say whether a value was stored."""
        if event.previous is None or event.number <= replica.complete:
            return False
        replica.advance(event.previous, event.number, retraction=event.key is None)
        if event.key is None:
            replica.remove(checked(str, event.payload), event.number)
            return False
        value = Value(event.key, event.number, event.topic, pack(event.payload))
        return self._store(replica, value)

    def _store(self, replica: MemberValues, value: Value) -> bool:
        # Changes may come out of order, so a replica may hold more than its owner for a moment.
        if replica.size > 4 * self.capacity and value.key not in replica.values:
            self._ctx.drop(None, "over_capacity")
            self._ctx.notify(Gap(replica.origin[0], 1))
            return False
        return replica.put(value)

    def _replay(self, replica: MemberValues, values: list[Value]) -> None:
        """Deliver those of a member's values that the application wants and has not had."""
        due = [e for e in values if e.key in replica.undelivered and replica.values[e.key] == e]
        if due and self._is_member(replica.origin):
            hold = self._ctx.hold_ready()  # So that `ready` waits until `on_message` has had them.
            for value in due:
                if self._matches(value.topic, payload := unpack(value.data)):
                    self._deliver(replica, Message(payload, value.topic, value.key), value.number)
            hold.release()

    def _deliver(self, replica: MemberValues, message: Message, number: int) -> None:
        key, message.source = message.key or "", replica.origin[0]
        if key in replica.undelivered and replica.values[key].number <= number:
            replica.undelivered.remove(key)
        if number > self._delivered.get(replica, key):
            self._delivered.record(replica, (key,), (number,))
        self._ctx.up(message)


def _checksum(positions: list[wire.Position]) -> int:
    return zlib.crc32(pack(sorted(positions)))
