"""This process's own commands, from `submit` or `send` until they come back in the log.

They go in numbered batches, which `sessions` admits only once and in order. So the client may send
all its unapplied batches again whenever it is in doubt.
"""

from __future__ import annotations

import itertools
from collections import deque

import attrs

from layerkit import Batch, Context, Message, events
from layerkit.toolkit import Alarm, Backoff, Watermark, pack

from .events import Propose
from .sessions import Proposal, Sessions

#: The bytes and the commands at which a batch is closed.
MAX_BATCH, MAX_COMMANDS = 16 * 1024, 256
#: Bytes of unapplied commands at which `send` waits, and what each is taken to cost besides.
WINDOW, OVERHEAD = 2**20, 100
#: Seconds without progress before the batches are sent again: at first, and at most.
FIRST_RETRY, LAST_RETRY = 2.0, 16.0

#: A command, encoded, and the call that waits for it, if one does.
Command = tuple[bytes, events.Submit | None]


@attrs.define
class _Sent:
    number: int
    commands: list[Command]
    size: int


class Client:
    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self.session = b""
        self._since = self._number = 0
        #: The last index that this process has applied. The state machine keeps it current.
        self.applied = 0
        self._has_leader = False
        self._unsent: deque[Command] = deque()
        self._sent: deque[_Sent] = deque()
        #: How many commands are unsent or unapplied, and their bytes.
        self.count = self._size = 0
        self._mark = Watermark(WINDOW)
        self._turn_end, self._retry = Alarm(ctx), Alarm(ctx)
        self._backoff = Backoff(FIRST_RETRY, LAST_RETRY)

    def add(self, message: Message, call: events.Submit | None) -> None:
        data = pack((message.payload, message.topic, message.key, call and call.id))
        self._unsent.append((data, call))
        self._account(1, len(data) + OVERHEAD)
        self._turn_end.ensure(0, self._send_new)
        if call is not None and not self._has_leader:
            call.on_cancel(lambda: self._turn_end.ensure(0, self._send_new))

    def add_all(self, batch: Batch) -> None:
        rows = zip(batch.payloads, batch.topics, batch.keys, itertools.repeat(None))
        encoded = list(map(pack, rows))
        self._unsent += zip(encoded, itertools.repeat(None))
        self._account(len(encoded), sum(map(len, encoded)) + OVERHEAD * len(encoded))
        self._turn_end.ensure(0, self._send_new)

    def leader_changed(self, has_leader: bool) -> None:
        self._has_leader = has_leader
        self._backoff.reset()
        self._send_again()
        self._send_new()

    def _account(self, count: int, size: int) -> None:
        self.count, self._size = self.count + count, self._size + size
        if self._mark.update(self._size):
            self._ctx.up(self._mark.event(None))

    # Sending

    def _send_new(self) -> None:
        """A command whose caller gave up before it had left is not sent at all."""
        unsent = self._unsent
        while unsent and (self._has_leader or _is_abandoned(unsent[0])):
            commands: list[Command] = []
            size = 0
            while unsent and size < MAX_BATCH and len(commands) < MAX_COMMANDS:
                if unsent[0][1] is not None and _is_abandoned(unsent[0]):
                    self._account(-1, -len(unsent.popleft()[0]) - OVERHEAD)
                elif self._has_leader:
                    commands.append(unsent.popleft())
                    size += len(commands[-1][0])
                else:
                    break
            if commands:
                if not self.session:
                    self.session, self._since, self._number = self._ctx.entropy(8), self.applied, 0
                self._number += 1
                self._sent.append(_Sent(self._number, commands, size + OVERHEAD * len(commands)))
                self._propose(self._sent[-1])

    def _propose(self, sent: _Sent) -> None:
        commands = [data for data, _ in sent.commands]
        proposal = Proposal(self.session, self._since, sent.number, self._ctx.address, commands)
        self._ctx.down(Propose(proposal.encode()))
        if not self._retry.is_set:
            self._watch()

    def _watch(self) -> None:
        def check() -> None:
            if self._sent and self._sent[0] is oldest:
                self._ctx.count("retries")
                self._send_again()
            elif self._sent:
                self._backoff.reset()
                self._watch()

        oldest = self._sent[0]
        self._retry.set(self._backoff.next(), check)

    def _send_again(self) -> None:
        self._retry.cancel()
        for sent in self._sent if self._has_leader else ():
            self._propose(sent)

    # What came of them

    def take(self, number: int) -> list[events.Submit | None]:
        """This session's batch is being applied. Returns the call of each command in it."""
        sent = self._sent.popleft()
        assert sent.number == number
        self._account(-len(sent.commands), -sent.size)
        return [call for _, call in sent.commands]

    def begin_again(self) -> None:
        """The session has been forgotten. None of its batches can be applied any more, so those
        that were not go out again in a new one."""
        while self._sent:
            self._unsent.extendleft(reversed(self._sent.pop().commands))
        self.session = b""
        self._turn_end.ensure(0, self._send_new)

    def restored(self, sessions: Sessions) -> tuple[list[events.Submit | None], bool]:
        """A snapshot has replaced the state. Returns the calls of the commands that will not be
        applied here, and whether the snapshot is known to include them."""
        last = sessions.last_number(self.session)
        is_forgotten = last is None and self._since < sessions.horizon
        calls = []
        while self._sent and (is_forgotten or self._sent[0].number <= (last or 0)):
            calls += self.take(self._sent[0].number)
        if is_forgotten:
            self.session = b""
        return calls, not is_forgotten


def _is_abandoned(command: Command) -> bool:
    return command[1] is not None and command[1].done
