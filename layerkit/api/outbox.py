"""The one path for all that an application sends: down the stack now, or into the backlog."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from layerkit.kernel import Call, Message, MessageCall
from layerkit.kernel.bound_channel import Place
from layerkit.kernel.events import Envelope, new_message
from layerkit.kernel.notices import Undelivered
from layerkit.layers.common.batching import Append, append_below
from layerkit.toolkit.duplicates import new_incarnation
from layerkit.wire import payload
from layerkit.wire.codec import BARE_MESSAGE, NO_LABELS, encode_small_message

from .accounts import Accounts
from .backlog import LOCAL, Backlog, BacklogEntry, Kind

#: What `submit` takes: a payload, `to`, a topic and a key.
Draft = tuple[Any, str | None, str | None, str | None]

#: Stands among the blocked destinations until `Join`, and holds back the messages for all of them.
_SEARCHING = ""


class Outbox:
    """A message goes down at once, unless its destination is blocked or older ones wait. Then it
    joins the backlog, which is released in order as the layers below become writable."""

    def __init__(
        self, ctx: Place, backlog: Backlog, accounts: Accounts, on_room: Callable[[], object]
    ) -> None:
        """`on_room` is called whenever all that could leave the backlog has left."""
        self._ctx, self.backlog, self._accounts, self._on_room = ctx, backlog, accounts, on_room
        #: Whether no layer keeps keys from going backwards: in messages to all, and to one peer.
        #: A stack that relays has a path for each of the two, and one may overtake the other.
        has_two_paths = {"group", "unicast"} <= ctx.below
        is_unordered = "ordered" not in ctx.below
        self._versions_unicasts = has_two_paths or is_unordered
        self._versions_broadcasts = has_two_paths or (is_unordered and "latest" not in ctx.below)
        self._shared = [each.session for each in ctx.bound.contexts if each.session.share]
        #: Each blocked destination, and whether to shed for it.
        self._blocked: dict[str | None, bool] = {}
        self._append: Append | None = None
        self._incarnation: int | None = None
        self.submitted = 0
        #: Those of them that are held or were withdrawn.
        self.unconfirmed = 0

    def wait_for_contacts(self) -> None:
        self._blocked[_SEARCHING] = False

    def start(self) -> None:
        """The stack has been told to join."""
        del self._blocked[_SEARCHING]
        self._append = append_below(self._ctx)
        self._ctx.soon(self._release)

    def close(self) -> None:
        self._append = None
        for entry in self.backlog.clear():
            self._ctx.drop(entry.item if entry.kind is Kind.MESSAGE else None, "channel_closed")

    def block(self, peer: str | None, shed: bool) -> None:
        self._blocked[peer] = shed

    def unblock(self, peer: str | None) -> None:
        self._blocked.pop(peer, None)
        self._ctx.soon(self._release)

    def has_room(self, to: str | None) -> bool:
        return self.backlog.has_room(to) or bool(self._blocked.get(None))

    def submit(
        self, body: Any, to: str | None, topic: str | None, key: str | None, queue: bool = False
    ) -> BacklogEntry | None:
        """Send a message or queue it. It returns the entry of one that is beyond the backlog's
        limits, or that it was told to `queue`; a sender that can wait should `hold` that."""
        if to is None and key is None and not queue and (append := self._shortcut()) is not None:
            if type(body) is payload.Packed and topic is None:  # Inlined for speed.
                record = BARE_MESSAGE + body.data + NO_LABELS
            else:
                record = encode_small_message(body, topic)
            if record and append((record,), len(record)):
                self.submitted += 1
                return None
        message = new_message(body, to, topic, key, None)
        self._label(message)
        if not self._blocked and not self.backlog.count and not queue:
            self._ctx.down(message)
            return None
        entry = self._queue(message, Kind.MESSAGE, to, payload.size(body), wake=not queue)
        return entry if queue or not entry.within else None

    def submit_run(self, bodies: list[Any], topics: list[str | None]) -> bool:
        """`submit` for messages to all, without keys, if they can join a batch that is open."""
        if (append := self._shortcut()) is None:
            return False
        records = list(map(encode_small_message, bodies, topics))
        if not all(records) or not append(records, sum(map(len, records))):
            return False
        self.submitted += len(records)
        return True

    def call(self, call: Call[Any]) -> BacklogEntry | None:
        """Send a call down in its turn. Returns its entry, if it has to wait."""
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
        if to not in self._blocked and not self.backlog.count:
            give()
        else:
            self._queue(give, Kind.ANSWER, to, payload.size(body))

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

    def withdraw(self, entry: BacklogEntry) -> None:
        self.backlog.cancel(entry)
        self._release_all()

    def _shortcut(self) -> Append | None:
        """The way into an open batch, unless that would overtake something or hide an event."""
        ctx = self._ctx
        is_held_up = self._blocked or self.backlog.count or ctx.bound.node.scheduler.busy
        return None if is_held_up or ctx.bound.node.observer is not None else self._append

    def _label(self, message: Message) -> None:
        """Count a message, and mark one with a key so that its older values can be dropped."""
        message.source, key = self._ctx.address, message.key
        self.submitted += 1
        if self._accounts.unreported_outage is not None:
            self._accounts.sending_alone()
        if key is None:
            return
        message.obsolescence = (message.source, key), self.submitted
        if self._versions_unicasts if message.to else self._versions_broadcasts:
            # Attach a version, so that the receiver can drop stale values.
            if self._incarnation is None:
                self._incarnation = new_incarnation(self._ctx)
            version = self._incarnation, self.submitted
            message.message_envelope = Envelope(version=version, travels=True, to=message.to)

    def _queue(
        self, item: Any, kind: Kind, to: str | None, size: int, *, wake: bool = True
    ) -> BacklogEntry:
        ctx, backlog = self._ctx, self.backlog
        while self._blocked.get(None) and to != LOCAL and not backlog.has_room(to):
            backlog.remove(oldest := backlog.oldest(to))
            ctx.drop(None if oldest.kind is Kind.ANSWER else oldest.item, "no_peer")
            ctx.notify(Undelivered(to, 1, 0, "there is nobody to send to"))
        entry = backlog.add(item, kind, to, size)
        may_go = to is not None or (backlog.relayed and None not in self._blocked)
        if wake and may_go and entry.within:
            ctx.soon(self._release)
        return entry

    def _next(self) -> BacklogEntry | None:
        return None if _SEARCHING in self._blocked else self.backlog.first(self._blocked)

    def _release(self) -> None:
        """One message at a time, so that the next sees whether this one filled a link."""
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
