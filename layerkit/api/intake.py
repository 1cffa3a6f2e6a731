"""Takes arriving messages into the inbox, and stops the stack's reading while that is full."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from layerkit import events
from layerkit.kernel import Batch, Call, Message
from layerkit.kernel.bound_channel import Place
from layerkit.kernel.events import Envelope
from layerkit.kernel.notices import Undecodable, Undelivered
from layerkit.toolkit.duplicates import Versions
from layerkit.wire import payload

from .callbacks import Callbacks, Job
from .codec import Codec
from .inbox import Inbox
from .subscriptions import Interests

#: Bytes by which the inbox may exceed its limit, for what is under way when reading stops.
OVERRUN = 64 * 2**20


class Intake:
    def __init__(self, ctx: Place, inbox: Inbox, interests: Interests, codec: Codec | None) -> None:
        self._ctx, self._interests = ctx, interests
        self.inbox, self.codec = inbox, codec
        self.callbacks = Callbacks(ctx, inbox, self.pause)
        #: Called at the next arrival, and then forgotten; and called whenever reading stops.
        self.on_arrival: Callable[[], object] | None = None
        self.on_stopped: Callable[[], object] = bool
        self.delivered = 0
        #: Whether a layer has sent `KeepAll`.
        self.keeps_all = False
        #: Whether the inbox or the queue of callbacks has filled, and not emptied enough since.
        self.paused = False
        #: Whether the stack has been left reading, which it may be although this is `paused`.
        self.is_reading = True
        #: How many of the application's calls await an answer.
        self._expecting = 0
        self._versions = Versions()

    # Messages

    def take(self, message: Message, call: Call[Any] | None = None) -> None:
        """Deliver a message, or drop it. What `on_message` makes of it answers `call`."""
        interests, body = self._interests, message.payload
        if interests.is_filtering and not interests.matches(message.topic, body):
            self._ctx.drop(message, "filtered")
        elif (envelope := message.message_envelope) and self._is_stale(message, envelope):
            self._ctx.drop(message, "obsolete")
        elif not (self.paused and self._overruns(message)) and (
            self.codec is None or self.decode(message, call)
        ):
            self.delivered += 1
            message.to = None  # Only layers see a unicast's `to`.
            if call is not None and (on_message := self.callbacks.on_message) is not None:
                self.callbacks.add(Job(on_message, message, call), body)
                return
            if self.inbox.put(message, body) and not self.paused:
                self._make_room()
            if (wake := self.on_arrival) is not None:
                self.on_arrival = None
                wake()
        if call is not None:
            call.succeed(None)

    def take_all(self, batch: Batch) -> bool:
        """`take` for a whole batch. Returns False if its rows must be taken one by one."""
        size, messages, interests = batch.size, batch.messages, self._interests
        marked = [m for m in messages if m.header_stack or m.key is not None]
        if (self.paused and self.is_overrun) or [m for m in marked if m.header_stack]:
            return False
        if interests.is_filtering and len(wanted := interests.select(messages)) < len(messages):
            self._drop_others(messages, wanted, "filtered")
            messages, size = wanted, 0
        is_versioned = [m for m in marked if m.message_envelope and m.message_envelope.version]
        if is_versioned and len(fresh := self._without_stale(messages)) < len(messages):
            self._drop_others(messages, fresh, "obsolete")
            messages, size = fresh, 0
        size = size or payload.size([message.payload for message in messages])
        if self.codec is not None:
            messages = [message for message in messages if self.decode(message, None)]
        if batch.to is not None:
            for message in messages:
                message.to = None
        if not messages:
            return True
        self.delivered += len(messages)
        if self.paused:
            self._regulate()
        if self.inbox.put_all(messages, size, len(marked)) and not self.paused:
            self._make_room()
        if (wake := self.on_arrival) is not None:
            self.on_arrival = None
            wake()
        return True

    def _drop_others(self, messages: list[Message], kept: list[Message], reason: str) -> None:
        if self._ctx.bound.node.observer is None:
            self._ctx.drop(None, reason, len(messages) - len(kept))
        else:
            ids = set(map(id, kept))
            self._ctx.drop(Batch.of([each for each in messages if id(each) not in ids]), reason)

    def _without_stale(self, messages: list[Message]) -> list[Message]:
        stale = self._is_stale
        return [m for m in messages if not (m.message_envelope and stale(m, m.message_envelope))]

    def _is_stale(self, message: Message, envelope: Envelope) -> bool:
        if envelope.version is None or message.key is None:
            return False
        incarnation, number = envelope.version
        is_new = self._versions.admit((message.source or "", incarnation), message.key, number)
        return not is_new and not self._must_keep(message)

    def _must_keep(self, message: Message) -> bool:
        return self.keeps_all and message.to is None

    def _overruns(self, message: Message) -> bool:
        self._regulate()
        if overruns := self.is_overrun and not self._must_keep(message):
            self._ctx.drop(message, "inbox_full")
            self._ctx.notify(Undelivered(self._ctx.address, 1, 0, "the inbox is full"))
        return overruns

    def decode(self, message: Message, call: Call[Any] | None) -> bool:
        """Give a message the payload that the codec makes of it, or else report it as dropped."""
        if self.codec is None:
            return True
        try:
            message.payload = self.codec.decode(message.payload)
        except Exception as error:
            self._ctx.drop(message, "undecodable")
            self._ctx.notify(Undecodable(message.source or "", error))
            self._ctx.down(events.CallbackFailed(message, error))
            if call is not None:
                call.fail(error)
            return False
        return True

    def _make_room(self) -> None:
        for obsolete in () if self.keeps_all else self.inbox.shed():
            self._ctx.drop(obsolete, "obsolete")
        if not self.inbox.below(0.75):
            self.pause()

    # Reading and pausing

    @property
    def is_overrun(self) -> bool:
        return self._size > self.inbox.limit_bytes + OVERRUN

    @property
    def has_drained(self) -> bool:
        """Where nothing is shed a paused member holds up the others, so resume at 90 % full
        instead of 50 %."""
        share = 0.9 if self.keeps_all else 0.5
        return self.inbox.below(share) and self.callbacks.queue.below(share)

    def pause(self) -> None:
        self.paused = True
        self._regulate()
        self.resume()  # Another thread may have emptied the inbox before it saw the pause.

    def resume(self) -> None:
        """Read again, if the inbox has emptied enough."""
        if self.paused and self.has_drained:
            self.paused = False
            self._regulate()

    def expect_answer(self, change: int) -> None:
        self._expecting += change
        if self.paused:
            self._regulate()

    @property
    def _size(self) -> int:
        return max(self.inbox.size, self.callbacks.queue.size)

    def _regulate(self) -> None:
        """An application that waits for an answer or for `ready` is not receiving, and what it
        waits for may be queued behind messages. So meanwhile the inbox may grow past its limit."""
        is_waiting = bool(self._expecting or self._ctx.bound.holds.ready)
        has_reserve = self._size < self.inbox.limit_bytes + OVERRUN // 2
        reads = not self.paused or (is_waiting and has_reserve)
        if reads != self.is_reading:
            self.is_reading = reads
            self._ctx.down(events.ResumeReading() if reads else events.PauseReading())
            if not reads:
                self.on_stopped()
