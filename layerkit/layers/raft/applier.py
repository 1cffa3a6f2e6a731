"""Gives committed commands and snapshots to the application, and takes snapshots from it."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import attrs

from layerkit import (
    Batch,
    Call,
    Context,
    LayerkitError,
    Malformed,
    Message,
    NoHandler,
    Rejected,
    events,
)
from layerkit.events import Deliver, Restore, Submit, TakeSnapshot, View
from layerkit.notices import Gap, HandlerFailed, Undelivered
from layerkit.toolkit import checked, describe_error, pack, unpack

from .client import Client
from .events import Committed, Compact, NextCommitted
from .log import Entry, Kind
from .sessions import Proposal, Sessions, Verdict

_new = object.__new__
#: The outcome of a command whose `on_message` returned None.
_NOTHING = pack([None, None])


class ResultLost(LayerkitError, TimeoutError):
    """A command has no result on this member. Like a timeout, it is no refusal."""


@attrs.define
class Applied(Message):
    """A command as the application gets it. Its `time` and `view.epoch` are those of its entry,
    so they are the same on every replica and in every replay."""

    wire_name = "raft.applied"
    view: View | None = attrs.field(default=None, eq=False, repr=False)
    time: float | None = attrs.field(default=None, eq=False, repr=False)
    index: int = attrs.field(default=0, eq=False, repr=False)


class Applier:
    def __init__(self, ctx: Context, client: Client, on_applied: Callable[[], object]) -> None:
        self._ctx, self._client, self._on_applied = ctx, client, on_applied
        self.sessions = Sessions()
        #: The last index that has gone up to the application.
        self.index = 0
        #: The present view. A command gets it with the epoch of its own entry.
        self.view = View()
        self.has_state = self.has_missed_restore = self.has_failed = False
        self._is_paused = self._is_busy = False
        #: The last call that went up to the callbacks. They run in order, so it ends last.
        self._last_call: Call[Any] | None = None
        #: The deliveries with an id that the application has yet to answer.
        self._unanswered: dict[str, Deliver] = {}

    def pause(self, is_paused: bool) -> None:
        self._is_paused = is_paused
        self.fetch()

    def fetch(self) -> None:
        if not (self._is_busy or self._is_paused or self.has_failed):
            self._is_busy = True
            (call := NextCommitted(self.index)).on_done(self._fetched)
            self._ctx.down(call)

    def _fetched(self, call: NextCommitted) -> None:
        if self.has_failed or call.cancelled:
            return
        if isinstance(call.error, LayerkitError):
            self.fail(call.error)
            return
        committed: Committed = call.result()
        if committed.snapshot is not None:
            self._restore(committed.index, committed.snapshot)
        for index, entry in enumerate(committed.entries, self.index + 1):
            if entry.kind == Kind.COMMANDS:
                self._apply(index, entry)
        self.index = self._client.applied = committed.index
        self._on_applied()
        if committed.wants_snapshot and self.has_state:
            (snapshot := TakeSnapshot()).on_done(self._snapshot_taken)
            self._ctx.up(snapshot)  # Nothing more is applied until its answer has been encoded.
        else:
            self._is_busy = False
            self._ctx.soon(self.fetch)

    def after_callbacks(self, function: Callable[[], object]) -> None:
        """Call `function()` once the application has applied all that it has been given."""

        def ended(call: Call[Any]) -> None:
            is_refusal = isinstance(call.error, Rejected if type(call) is Deliver else NoHandler)
            if not self.has_failed and (call.error is None or is_refusal):
                function()

        function() if self._last_call is None else self._last_call.on_done(ended)

    # Commands

    def _apply(self, index: int, entry: Entry) -> None:
        ctx, client = self._ctx, self._client
        try:
            proposal = Proposal.decode(entry.data)
            commands = proposal.fields()
        except Malformed:  # Every replica skips it alike.
            ctx.drop(None, "malformed_entry")
            return
        verdict, is_own = self.sessions.admit(proposal, index), proposal.session == client.session
        if verdict is not Verdict.APPLY:
            ctx.count("skipped_batches")
            if is_own and verdict is Verdict.EXPIRED:
                client.begin_again()
            return
        calls = client.take(proposal.number) if is_own else [None] * len(commands)
        view = self.view
        if view.epoch != entry.term or not view.primary:
            view = View(view.members, epoch=entry.term, primary=True)
        time, source = entry.time, proposal.address
        # Messages whose results nobody needs go up together.
        plain: list[Applied] = []
        for (payload, topic, key, id), call in zip(commands, calls, strict=True):
            if id is not None and not self.sessions.admit_id(id, time):
                ctx.count("repeated_ids")
                if call is not None:
                    ctx.soon(self._repeat_outcome, id, call)
                continue
            message = _new(Applied)  # In a third of the time that `Applied(...)` takes.
            message.payload, message.topic, message.key = payload, topic, key
            message.view, message.time, message.index = view, time, index
            message.source, message.header_stack = source, []
            message.to = message.obsolescence = message.message_envelope = None
            if call is None and id is None:
                plain.append(message)
                continue
            if plain:
                ctx.up(Batch.of(plain))
                plain = []
            self._deliver(message, id, call)
        if plain:  # The last one is answered, so that `after_callbacks` can wait for it.
            if len(plain) > 1:
                ctx.up(Batch.of(plain[:-1]))
            self._deliver(plain[-1], None, None)

    def _deliver(self, message: Applied, id: str | None, call: Submit | None) -> None:
        delivery = self._last_call = Deliver(message)
        if id is not None:
            delivery.convert, self._unanswered[id] = _with_outcome, delivery
            delivery.on_done(functools.partial(self._answered, id, call))
        elif call is not None:
            delivery.on_done(call.end_like)
        self._ctx.up(delivery)

    def _answered(self, id: str, call: Submit | None, delivery: Deliver) -> None:
        if self._unanswered.get(id) is delivery:
            del self._unanswered[id]
        result, outcome = None, None
        if delivery.error is None:
            result, outcome = delivery.result() or (None, _NOTHING)
        elif isinstance(delivery.error, Rejected):
            outcome = pack([None, describe_error(delivery.error).partition(": ")[2]])
        if outcome is not None:
            self.sessions.keep_outcome(id, outcome)
        if call is not None:
            call.succeed(result) if delivery.error is None else call.end_like(delivery)

    def _repeat_outcome(self, id: str | None, call: Submit) -> None:
        """Answer a command that has been applied before, as it was answered then."""
        if id in self._unanswered:
            self._unanswered[id].on_done(lambda _: self._repeat_outcome(id, call))
            return
        try:
            result, refusal = unpack((id and self.sessions.outcome(id)) or b"")
        except Malformed:
            lost = ResultLost("the command has been applied, but this member lacks its result")
            self.after_callbacks(lambda: call.fail(lost))
            return
        self.after_callbacks(
            lambda: call.succeed(result) if refusal is None else call.fail(Rejected(refusal))
        )

    # Snapshots

    def _snapshot_taken(self, call: TakeSnapshot) -> None:
        """If it fails, the log stays, and another snapshot is asked for later."""
        self._is_busy = False
        if call.error is None and not self.has_failed:
            try:
                data = pack([self.sessions.snapshot(), call.result()])
                unpack(data)  # Some values can be written and not read, such as a tuple as a key.
            except (TypeError, ValueError, OverflowError, LayerkitError) as error:
                problem = LayerkitError(f"the snapshot is no payload: {describe_error(error)}")
                self._ctx.notify(HandlerFailed(self._ctx.name, "TakeSnapshot", problem))
            else:
                self._ctx.down(Compact(self.index, data))
        self.fetch()

    def _restore(self, index: int, snapshot: bytes) -> None:
        def restored(call: Restore) -> None:
            call.snapshot = None
            if isinstance(call.error, Rejected):
                self.fail_on(call, call.error)

        ctx = self._ctx
        try:
            sessions, state = checked(tuple[Any, Any], unpack(snapshot))
            self.sessions = Sessions.restored(sessions)
        except Malformed as error:
            self.fail(LayerkitError(f"the snapshot at entry {index} cannot be read: {error}"))
            return
        if self.has_state:
            (restore := Restore(state)).on_done(restored)
            self._last_call = restore
            ctx.up(restore)
        else:
            self.has_missed_restore = True
            ctx.notify(Gap("the log", index - self.index))
        calls, are_applied = self._client.restored(self.sessions)
        if calls and not are_applied:
            ctx.notify(Undelivered(None, 0, len(calls), "the group has forgotten this member"))
        for call in filter(None, calls):
            if are_applied:
                self._repeat_outcome(call.id, call)
            else:
                call.fail(ResultLost("this member was away too long: the command may be applied"))

    # Failure

    def fail_on(self, event: Applied | Restore, error: BaseException) -> None:
        if isinstance(event, Restore):
            what, cure = "the snapshot", "restore it"
        else:
            what, cure = f"entry {event.index} ({event.payload!r:.200})", "replay the entry"
        failure = LayerkitError(
            f"the application failed on {what} with {describe_error(error)}. Its state may be half "
            f"changed, so this channel has ended. Mend the program and open it again to {cure}"
        )
        failure.__cause__ = error
        self.fail(failure)

    def fail(self, error: LayerkitError) -> None:
        """Nothing more is applied, not even what already waits for the callbacks."""

        def recalled(recall: events.Recall) -> None:
            self._ctx.drop(None, "after_failure", len(recall.result()))
            for each in recall.result():
                if isinstance(each, Call):
                    each.cancel()

        if not self.has_failed:
            self.has_failed = True
            recall = events.Recall(lambda each: isinstance(each, Applied | TakeSnapshot | Restore))
            recall.on_done(recalled)
            self._ctx.up(recall)
            self._ctx.up(events.Ended(error))


def _with_outcome(result: Any) -> tuple[Any, bytes | None]:
    """Encode a result at once, since it may be a part of the state that later commands change."""
    try:
        return result, pack([result, None])
    except (TypeError, ValueError, OverflowError, LayerkitError):
        return result, None
