"""The one path for all that an application sends: down the stack now, or into the backlog."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

from layerkit.events import Blocked
from layerkit.kernel import DOWN, Batch, Call, Layer, Message, MessageCall
from layerkit.kernel.batch import Columns, from_columns
from layerkit.kernel.bound_channel import Place
from layerkit.kernel.events import Envelope, new_message
from layerkit.kernel.notices import Undelivered
from layerkit.kernel.rows import batch_handler_name
from layerkit.toolkit import new_incarnation, unpack
from layerkit.wire import payload
from layerkit.wire.batches import BURST, LARGE, MAX_BYTES, MAX_ROWS

from .accounts import Accounts
from .backlog import LOCAL, Backlog, BacklogEntry, Kind
from .inbox import OVERHEAD

#: What `submit` takes: a body, `to`, a topic and a key. The body is the payload as msgpack, or
#: else a list that holds a text or bytes too long to be worth copying.
Draft = tuple[Any, str | None, str | None, str | None]

#: Stands among the blocked destinations until `Join`, and holds back the messages for all of them.
_SEARCHING = ""
#: The destination of the open batch, while there is none.
_NOBODY = "\0"


def _blocks_by_message(layer: Layer) -> bool:
    """Whether a layer may say `Blocked` at any one message, and so expects none to follow it."""
    return Blocked in layer.provides and not batch_handler_name((type(layer), Message, DOWN))


class Gathering:
    """The one outbox of a node that has a batch open, so that its channels keep their order."""

    def __init__(self) -> None:
        self.outbox: Outbox | None = None

    def flush(self) -> None:
        if self.outbox is not None:
            self.outbox.flush()


class Outbox:
    """A message goes down at once, unless its destination is blocked or older ones wait. Then it
    joins the backlog, which is released in order as the layers below become writable.

    Messages that closely follow another are gathered into a batch. That leaves when it is full, at
    the end of the loop's turn, or as soon as the application sends anything else.
    """

    def __init__(
        self,
        ctx: Place,
        backlog: Backlog,
        accounts: Accounts,
        gathering: Gathering,
        on_room: Callable[[], object],
    ) -> None:
        """`on_room` is called whenever all that could leave the backlog has left."""
        self._ctx, self.backlog, self._accounts, self._on_room = ctx, backlog, accounts, on_room
        self._gathering, self._now = gathering, ctx.runtime.now
        #: Whether no layer keeps keys from going backwards: in messages to all, and to one peer.
        #: A stack that relays has a path for each of the two, and one may overtake the other.
        has_two_paths = {"group", "unicast"} <= ctx.below
        is_unordered = "ordered" not in ctx.below
        self._versions_unicasts = has_two_paths or is_unordered
        self._versions_broadcasts = has_two_paths or (is_unordered and "latest" not in ctx.below)
        self._shared = [each.session for each in ctx.bound.contexts if each.session.share]
        self._sends_singly = any(_blocks_by_message(e.session.layer) for e in ctx.bound.contexts)
        self._max_rows = min(e.session.layer.batch_rows() or MAX_ROWS for e in ctx.bound.contexts)
        #: Each blocked destination, and whether to shed for it.
        self._blocked: dict[str | None, bool] = {}
        self._incarnation: int | None = None
        #: The messages that have been taken, and those of them that are held or were withdrawn.
        self.submitted = self.unconfirmed = 0
        #: The open batch: its destination, each row's body, topic and key in turn, and its room.
        self._to: str | None = _NOBODY
        self._rows: list[Any] = []
        self._rows_left = self._bytes_left = 0
        self._is_flush_due = False
        #: When a message was last sent. An arrival clears it, so a quick answer is no burst.
        self.last_send = -math.inf

    def wait_for_contacts(self) -> None:
        self._blocked[_SEARCHING] = False

    def start(self) -> None:
        """The stack has been told to join."""
        del self._blocked[_SEARCHING]
        self._ctx.soon(self._release)

    def close(self) -> None:
        self.flush()
        for entry in self.backlog.clear():
            self._ctx.drop(entry.item if entry.kind is Kind.MESSAGE else None, "channel_closed")

    def block(self, peer: str | None, shed: bool) -> None:
        self._blocked[peer] = shed

    def unblock(self, peer: str | None) -> None:
        self._blocked.pop(peer, None)
        self._ctx.soon(self._release)

    def has_room(self, to: str | None) -> bool:
        return self.backlog.has_room(to) or bool(self._blocked.get(None))

    def takes(self, rows: int) -> bool:
        """Whether so many messages may go as one batch, which is queued or shed only as a whole."""
        if self._sends_singly or self._blocked.get(None):
            return False
        return min(self.backlog.limit, self._max_rows) >= rows

    # Messages

    def submit(
        self, body: Any, to: str | None, topic: str | None, key: str | None, queue: bool = False
    ) -> BacklogEntry | None:
        """Send a message or queue it. It returns the entry of one that is beyond the backlog's
        limits, or that it was told to `queue`; a sender that can wait should `hold` that."""
        is_row = type(body) is bytes and not queue
        if is_row and (to == self._to or self._open_batch(to)):
            self._rows += body, topic, key
            self._rows_left -= 1
            self._bytes_left -= len(body)
            if not self._rows_left or self._bytes_left <= 0:
                self.flush()
            return None
        self._gathering.flush()
        item: Message | Batch
        if type(body) is not bytes or len(body) < LARGE:
            item = new_message(
                unpack(body) if type(body) is bytes else body[0], to, topic, key, None
            )
            self._label(item)
        else:  # As a batch, it stays encoded unless a layer looks into it.
            item = self._batch([body], to, [topic], [key])
        if self._blocked or self.backlog.count or queue:
            size = len(body if type(body) is bytes else body[0])
            entry = self._queue(item, Kind.MESSAGE, to, size, wake=not queue)
            self.last_send = self._now()
            return entry if queue or not entry.within else None
        self._ctx.down(item)
        self.last_send = self._now()
        return None

    def submit_all(
        self, bodies: list[bytes], to: str | None, topics: list[Any], keys: list[Any]
    ) -> None:
        """Send or queue encoded messages as one batch, whether or not the backlog has room."""
        self._gathering.flush()
        batch = self._batch(bodies, to, topics, keys)
        if self._blocked or self.backlog.count:
            self._queue(batch, Kind.MESSAGE, to, batch.size, rows=len(bodies))
        else:
            self._ctx.down(batch)

    def flush(self) -> None:
        """Send or queue the open batch, if there is one."""
        if rows := self._rows:
            to, self._to, self._rows, self._gathering.outbox = self._to, _NOBODY, [], None
            self.submit_all(rows[::3], to, rows[1::3], rows[2::3])
            self.last_send = self._now()

    def _open_batch(self, to: str | None) -> bool:
        """Begin a batch, if this send is part of a burst and the backlog could take the batch."""
        self._gathering.flush()
        ctx = self._ctx
        if self._now() - self.last_send > BURST or not self.takes(2):
            return False
        rows, size = self.backlog.room(to)
        rows = min(rows, size // (2 * OVERHEAD), self._max_rows, MAX_ROWS)
        if rows < 2:
            return False
        self._rows_left, self._bytes_left = rows, min(size // 2, MAX_BYTES)
        self._to, self._gathering.outbox = to, self
        if not self._is_flush_due:
            self._is_flush_due = True
            ctx.runtime.call_later(0, self._end_turn)
        return True

    def _end_turn(self) -> None:
        self._is_flush_due = False
        self.flush()

    def _batch(
        self, bodies: list[bytes], to: str | None, topics: list[Any], keys: list[Any]
    ) -> Batch:
        first, incarnation = self._count(len(bodies)), None
        if keys.count(None) < len(keys):
            incarnation = self._versioning(to)
        columns = Columns(bodies, topics, keys, (), first, incarnation)
        return from_columns(columns, to, self._ctx.address, sum(map(len, bodies)))

    def _label(self, message: Message) -> None:
        """Count a message, and mark one with a key so that its older values can be dropped."""
        message.source, number = self._ctx.address, self._count(1)
        if message.key is not None:
            message.obsolescence = (message.source, message.key), number
            if (incarnation := self._versioning(message.to)) is not None:
                version = incarnation, number
                message.message_envelope = Envelope(None, None, version, True, message.to)

    def _count(self, messages: int) -> int:
        """Returns the number of the first of them."""
        if self._accounts.unreported_outage is not None:
            self._accounts.sending_alone()
        self.submitted += messages
        return self.submitted - messages + 1

    def _versioning(self, to: str | None) -> int | None:
        """The incarnation for the version by which the receiver drops stale values of a key, or
        None if the layers keep keys in order on this path."""
        if not (self._versions_unicasts if to else self._versions_broadcasts):
            return None
        if self._incarnation is None:
            self._incarnation = new_incarnation(self._ctx)
        return self._incarnation

    # Calls and answers

    def call(self, call: Call[Any]) -> BacklogEntry | None:
        """Send a call down in its turn. Returns its entry, if it has to wait."""
        self._gathering.flush()
        to: str | None = LOCAL
        message = call.message if isinstance(call, MessageCall) else None
        if message is not None:
            to, message.source = message.to, self._ctx.address
            if to is None or message.key is not None:
                self._label(message)
        if not self._blocked and not self.backlog.count:
            self._ctx.down(call)
            return None
        return self._queue(call, Kind.CALL, to, payload.size(message and message.payload))

    def answer(self, give: Callable[[], object], to: str, body: Any) -> None:
        """Call `give()`, which answers a peer with `body`, when a message to that peer could go."""
        self._gathering.flush()
        if to not in self._blocked and not self.backlog.count:
            give()
        else:
            self._queue(give, Kind.ANSWER, to, payload.size(body))

    # The backlog

    def hold(self, entry: BacklogEntry, admitted: Callable[[], object]) -> None:
        """Keep an entry from leaving until `confirm` or `withdraw`, and call `admitted` once it is
        within the limits."""
        self.unconfirmed += 1
        entry.admitted = admitted
        if entry.within:
            admitted()

    def confirm(self, entry: BacklogEntry) -> None:
        self.unconfirmed -= 1
        entry.admitted = None
        self._release_all()
        self.last_send = self._now()

    def withdraw(self, entry: BacklogEntry) -> None:
        self.backlog.cancel(entry)
        self._release_all()

    def _queue(
        self, item: Any, kind: Kind, to: str | None, size: int, *, rows: int = 1, wake: bool = True
    ) -> BacklogEntry:
        ctx, backlog = self._ctx, self.backlog
        while self._blocked.get(None) and to != LOCAL and not backlog.has_room(to):
            backlog.remove(oldest := backlog.oldest(to))
            ctx.drop(None if oldest.kind is Kind.ANSWER else oldest.item, "no_peer")
            ctx.notify(Undelivered(to, oldest.rows, 0, "there is nobody to send to"))
        entry = backlog.add(item, kind, to, size, rows)
        may_go = to is not None or (backlog.relayed and None not in self._blocked)
        if wake and may_go and entry.within:
            ctx.soon(self._release)
        return entry

    def _next(self) -> BacklogEntry | None:
        return None if _SEARCHING in self._blocked else self.backlog.first(self._blocked)

    def _release(self) -> None:
        """One entry at a time, so that the next sees whether this one filled a link."""
        if (head := self._next()) is None:
            self._on_room()
            return
        # Channels that share a session block together, and go on in the order of the sends.
        owner = self
        for other in self._sharing():
            if (older := other._next()) and older.serial < head.serial:
                owner, head = other, older
        if head.admitted is None:
            owner.backlog.remove(head)
            head.item() if head.kind is Kind.ANSWER else owner._ctx.down(head.item)
            self._ctx.soon(self._release)

    def _release_all(self) -> None:
        """An entry that was held may have kept back those of other channels too."""
        for outbox in dict.fromkeys([self, *self._sharing()]):
            outbox._ctx.soon(outbox._release)

    def _sharing(self) -> list[Outbox]:
        """Those with a backlog, of the channels that share a session with this one."""
        contexts = (each for session in self._shared for each in session.contexts)
        apps: Iterable[Any] = (ctx.bound.contexts[0].session.layer for ctx in contexts)
        return [app.outbox for app in apps if app.outbox.backlog.count]
