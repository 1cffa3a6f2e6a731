"""The sending half of the `app` session: it passes messages down, or queues them in the backlog."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from layerkit.kernel import Context, Message
from layerkit.kernel.events import Envelope, new_message
from layerkit.kernel.notices import Undelivered
from layerkit.layers.common.batching import Append, append_below
from layerkit.toolkit.duplicates import new_incarnation
from layerkit.wire import payload
from layerkit.wire.codec import BARE_MESSAGE, NO_LABELS, encode_small_message

from .accounts import Accounts
from .backlog import Backlog, BacklogEntry

#: What `submit` takes: a payload, `to`, a topic and a key.
Draft = tuple[Any, str | None, str | None, str | None]

#: Stands among the blocked destinations until `Join`, and holds back the messages for all of them.
_SEARCHING = ""


class Outbox:
    """A message goes down at once, unless its destination is blocked or older ones wait. Then it
    joins the backlog, which is released in order as the layers below become writable."""

    def __init__(
        self, ctx: Context, backlog: Backlog, accounts: Accounts, on_room: Callable[[], object]
    ) -> None:
        """`on_room` is called whenever all that could leave the backlog has left."""
        self._ctx, self.backlog, self._accounts, self._on_room = ctx, backlog, accounts, on_room
        self._properties = ctx.below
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
        for message in self.backlog.clear():
            self._ctx.drop(message, "channel_closed")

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
            if type(body) is payload.Packed and topic is None:  # As below, less a call.
                record = BARE_MESSAGE + body.data + NO_LABELS
            else:
                record = encode_small_message(body, topic)
            if record and append((record,), len(record)):
                self.submitted += 1
                return None
        return self._submit(new_message(body, to, topic, key, self._ctx.node.address), queue)

    def submit_run(self, bodies: list[Any], topics: list[str | None]) -> bool:
        """`submit` for messages to all, without keys, if they can join a batch that is open."""
        if (append := self._shortcut()) is None:
            return False
        records = list(map(encode_small_message, bodies, topics))
        if not all(records) or not append(records, sum(map(len, records))):
            return False
        self.submitted += len(records)
        return True

    def submit_special(self, message: Message) -> None:
        """`submit`, for a retained or submitted message whose sender has waited for room."""
        message.source = self._ctx.address
        self._submit(message, False)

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
        is_held_up = self._blocked or self.backlog.count or ctx.scheduler.busy
        return None if is_held_up or ctx.node.observer is not None else self._append

    def _submit(self, message: Message, queue: bool) -> BacklogEntry | None:
        ctx, backlog, to, key = self._ctx, self.backlog, message.to, message.key
        self.submitted += 1
        if self._accounts.unreported_outage is not None:
            self._accounts.sending_alone()
        if key is not None:
            message.obsolescence = (message.source, key), self.submitted
            if "ordered" not in self._properties and (to or "latest" not in self._properties):
                message.message_envelope = self._versioned(to)
        if not self._blocked and not backlog.count and not queue:
            ctx.down(message)
            return None
        while self._blocked.get(None) and not backlog.has_room(to):
            ctx.drop(backlog.shed(to), "no_peer")
            ctx.notify(Undelivered(to, 1, 0, "there is nobody to send to"))
        entry = backlog.add(message)
        if queue or not entry.within:
            return entry
        if to is not None or (backlog.relayed and None not in self._blocked):
            ctx.soon(self._release)
        return None

    def _versioned(self, to: str | None) -> Envelope:
        """No layer keeps this message's key from going backwards, so its receiver will."""
        if self._incarnation is None:
            self._incarnation = new_incarnation(self._ctx)
        return Envelope(version=(self._incarnation, self.submitted), travels=True, to=to)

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
            owner._ctx.down(owner.backlog.remove(head))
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
