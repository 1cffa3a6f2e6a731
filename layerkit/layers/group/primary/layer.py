"""Takes a member through each view's vote, and lets messages pass only in a primary."""

from __future__ import annotations

import zlib
from typing import Any

import attrs

from layerkit import events
from layerkit.events import Reset
from layerkit.kernel import (
    SPLIT,
    STOP,
    Batch,
    ChannelClose,
    Context,
    Layer,
    LayerkitError,
    Sendable,
    Stop,
    down,
    header_on,
    param,
    up,
)
from layerkit.kernel.notices import Excluded, Mismatch, NoPrimary, Stalled
from layerkit.layers.group.replication import Belated, KeepsState, Reinstate, StateLost, Subsumed
from layerkit.properties import PRIMARY, VIEW_SYNCHRONY
from layerkit.toolkit import Alarm, Watermark

from .. import events as local
from ..events import AgreedView, Member
from . import donors, strangers, voting, wire
from .log import Log
from .resigning import Resigning
from .shown import ShownViews, read_clock
from .vote import Phase, Vote
from .voting import Decision
from .wire import Electorate, Standing

#: Seconds outside the primary before the application is told why, and between reminders.
FIRST_NOTICE, LATER_NOTICES = 2.0, 60.0
#: Voters that have closed since the last primary, and are remembered.
MAX_RESIGNED = 255
#: Seconds for which a vote or a transfer may keep `send` waiting before the application is told.
STALL = 10.0
#: Why a member of the losing group ends.
RIVAL = (
    "its state comes from another group, which began apart from the one that it has now met, and "
    "would be overwritten: save what is needed, and open it again"
)


#: Compared for every message. Looking a member up on an enum takes several times as long.
_SERVING = Phase.SERVING


@attrs.define
class Primary(Layer):
    """Lets only one side of a partition go on. Elsewhere `view.primary` is false, and `send` waits.

    To be primary, a view needs most voters of the previous primary and of each later attempt, and
    more than half of `expect`; the first, all of it. Over `total` and `uniform` all primaries share
    one history, in which each message of a sender that stays alive stands exactly once. After a
    majority is lost for good, `events.Reset` lets the rest go on.
    """

    provides = (
        *(wire.Report, wire.Attempt, wire.TailEntry, wire.Baseline, wire.HasState, wire.Resign),
        *(wire.ResignAck, wire.Inquiry, wire.Status),
        *(local.GiveState, local.AwaitState, local.EndTransfer, Belated, Subsumed, events.Skipped),
    )
    gives = (PRIMARY,)
    needs = (VIEW_SYNCHRONY,)
    hides = (header_on(Sendable),)
    shareable = False

    expect: int = param(
        3, "the group's intended size; if members differ, the largest counts", least=1, most=255
    )
    clock: bool = param(
        True,
        "whether a new group's epochs start from the clock; earlier releases cannot show those",
    )

    _ctx: Context = attrs.field(init=False)
    _own: Member = attrs.field(default=("", 0), init=False)
    _log: Log = attrs.field(init=False)
    _has_log: bool = attrs.field(default=False, init=False)
    _standing: Standing = attrs.field(factory=Standing, init=False)
    _vote: Vote = attrs.field(init=False)
    _epoch: int = attrs.field(default=0, init=False)
    _phase: Phase = attrs.field(default=Phase.OUTSIDE, init=False)
    #: Whether the view before this one ended before it was shown.
    _has_skipped: bool = attrs.field(default=False, init=False)
    _shown: ShownViews = attrs.field(init=False)
    #: The epoch in which the state was received that the application has yet to restore.
    _restoring: int | None = attrs.field(default=None, init=False)
    _failures: donors.Failures = attrs.field(factory=donors.Failures, init=False)
    _resigning: Resigning = attrs.field(init=False)
    _has_resigned: bool = attrs.field(default=False, init=False)
    _meeting: strangers.Meeting = attrs.field(init=False)
    _declared: local.Allegiance | None = attrs.field(default=None, init=False)
    #: The members whose `expect` is known to differ from this one's.
    _dissenters: set[Member] = attrs.field(factory=set, init=False)
    _blocked_below: bool = attrs.field(default=False, init=False)
    _blocked: Watermark = attrs.field(factory=Watermark, init=False)
    _reminder: Alarm = attrs.field(init=False)

    def link_properties(self, below: frozenset[str]) -> frozenset[str]:
        return below | {"primary", *(["one-history"] if below >= {"total", "uniform"} else [])}

    def on_open(self, ctx: Context) -> None:
        self._ctx, self._reminder, self._shown = ctx, Alarm(ctx), ShownViews(ctx)
        self._has_log = ctx.below >= {"total", "uniform"}
        self._meeting, self._resigning = strangers.Meeting(ctx), Resigning(ctx)
        self._standing = Standing(expect=self.expect, uses_clock=self.clock)

    def stats(self) -> dict[str, Any]:
        last, is_outside = self._standing.last, self._epoch and self._phase is Phase.OUTSIDE
        decision = self._vote.decision if is_outside else None
        return {
            "obstacle": decision and decision.obstacle,
            "primary": self._shown.view.primary,
            "leader": self._shown.view.leader,
            "phase": self._phase.name.lower(),
            "voters": [] if last is None else [name for name, _ in last.voters],
            "position": self._log.delivered,
            "in_doubt": len(self._log.tail),
            "unconfirmed": len(self._log.unconfirmed),
        }

    # Messages

    @down(Sendable)
    def send(self, event: Sendable, ctx: Context) -> Stop | None:
        if event.to is not None or event.is_control:
            return None
        if (number := self._log.remember(event)) is None or self._phase is not _SERVING:
            return STOP
        event.header_stack += self._epoch, number

    @down(Batch)
    def send_all(self, batch: Batch, ctx: Context) -> Stop | None:
        if batch.to is not None:
            return None
        if self._phase is not _SERVING or not batch.is_message:
            return SPLIT
        if (numbers := self._log.remember_all(batch.messages)) is None:
            return SPLIT
        for headers, number in zip(batch.headers, numbers, strict=True):
            headers += self._epoch, number

    @up(Batch)
    def receive_all(self, batch: Batch, ctx: Context) -> Stop | None:
        """Takes the usual case: new messages of this view, with consecutive numbers."""
        if batch.to is not None:
            return None
        if self._phase is not _SERVING or self._vote.in_doubt or not batch.is_message:
            return SPLIT
        size, stacks, name, epoch = batch.size, batch.headers, batch.source or "", self._epoch
        sender = name, self._vote.view.incarnations[name]
        if not stacks[0] or type(first := stacks[0][-1]) is not int:
            return SPLIT
        strays = [n for n, each in enumerate(stacks, first) if each[-2:] != [epoch, n]]
        if strays or not self._log.is_new(sender, first):
            return SPLIT
        for each in stacks:
            del each[-2:]
        batch.size, self._log.last_epoch = size, epoch
        self._log.advance(sender, first + len(stacks) - 1, len(stacks))

    @up(Sendable)
    def receive(self, event: Sendable, ctx: Context) -> Stop | None:
        if event.to is not None or event.is_control:
            return None
        vote, name, number = self._vote, event.source or "", event.pop(int)
        if event.pop(int) != self._epoch:  # Its sender will send it again.
            return ctx.drop(event, "other_view")
        if self._phase is not _SERVING:
            if self._phase is not Phase.ATTEMPTING:
                return ctx.drop(event, "no_state")
            self._form()  # Its sender has seen the primary form.
        self._log.last_epoch, sender = self._epoch, (name, vote.view.incarnations[name])
        if vote.in_doubt:
            self._log.tail.append((sender, number, event))
            return STOP
        return None if self._log.admit(sender, number, event) else STOP

    @up(local.InDoubt)
    def in_doubt(self, event: local.InDoubt, ctx: Context) -> Stop:
        if self._epoch:
            self._vote.in_doubt = True
        return STOP

    @up(events.Blocked, events.Writable)
    def pressure(self, event: events.Blocked | events.Writable, ctx: Context) -> Stop | None:
        if event.peer is not None:
            return None
        self._blocked_below = isinstance(event, events.Blocked)
        self._regulate()
        return STOP

    @down(events.Flush)
    def flush(self, event: events.Flush, ctx: Context) -> None:
        event.report(sum(each.is_message for _, each in self._log.unconfirmed))

    # From the application

    @down(events.Join)
    def join(self, event: events.Join, ctx: Context) -> None:
        ctx.up(events.Joining(event.contacts))

    @up(events.Joined)
    def joined_below(self, event: events.Joined, ctx: Context) -> Stop:
        return STOP

    @down(KeepsState)
    def keeps_state(self, event: KeepsState, ctx: Context) -> Stop:
        self._note(keeps_state=True)
        return STOP

    @down(Reset)
    def reset(self, event: Reset, ctx: Context) -> Stop:
        if self._phase in (Phase.OUTSIDE, Phase.REPORTING) and not self._shown.view.primary:
            ctx.down(local.Renew(leaps=not self._standing.resets))
            self._note(resets=True)
        return STOP

    @up(wire.Inquiry)
    def inquiry(self, event: wire.Inquiry, ctx: Context) -> Stop:
        if event.resets:
            self.reset(Reset(), ctx)
        own, view, decision = self._standing, self._shown.view, self._vote.decision
        position = self._log.delivered if own.has_state and own.lineage is not None else None
        about = list(view.members), view.epoch, view.primary, position
        ctx.down(wire.Status(*about, decision.obstacle if decision else None, to=event.source))
        return STOP

    @down(StateLost)
    def state_lost(self, event: StateLost, ctx: Context) -> Stop:
        self._restoring = None
        self._note(has_state=False, failed=True)
        if event.for_good is not None:
            self._end(event.for_good)
        elif self._phase is Phase.RESTORING:
            self._try_again("its `restore` has failed on every donor's state", in_restore=True)
        else:
            self._step_out()
            ctx.down(local.Renew())
        return STOP

    # Resigning

    @down(events.Leaving)
    def leave(self, event: events.Leaving, ctx: Context) -> None:
        if self._standing.last is not None and not self._has_resigned:
            self._resigning.hold_close(event.seconds)
            self._resign(local.Quit(only_this_channel=True))

    @down(ChannelClose)
    def close(self, event: ChannelClose, ctx: Context) -> None:
        self._resign(None)

    def _resign(self, then: local.Quit | None) -> None:
        """The member takes no more part after this: its word says how much of the log it holds."""

        def say_so() -> None:
            own = self._standing
            if own.lineage is not None and own.last is not None:
                epoch, length = self._log.end if self._has_log else (0, 0)
                end = epoch, length + held.count
                word = wire.Resignation(self._own, end, own.last, own.attempts)
                self._resigning.send(own.lineage, word, self._vote)
            if then is not None:
                self._ctx.down(then)

        if not self._has_resigned:
            self._has_resigned, held = True, local.CountHeld()
            if self._has_log:
                self._ctx.down(held)
            self._ctx.soon(say_so)

    @up(wire.ResignAck)
    def resignation_taken(self, event: wire.ResignAck, ctx: Context) -> Stop:
        self._resigning.settled(event.source or "")
        return STOP

    @up(events.LinkDown)
    def link_down(self, event: events.LinkDown, ctx: Context) -> None:
        if self._has_resigned:
            self._resigning.settled(event.peer)

    @up(wire.Resign)
    def resigned(self, event: wire.Resign, ctx: Context) -> Stop:
        own, word = self._standing, event.resignation
        self._resigning.settled(word.member[0])  # Members that close together need not wait.
        if event.wants_ack:
            ctx.down(wire.ResignAck(to=event.source))
        voters = [each for e in (word.last, *word.attempts) for each in e.voters]
        if event.lineage == own.lineage and word.member in voters and word not in own.resigned:
            self._note(resigned=(*own.resigned, word)[-MAX_RESIGNED:])
            if self._phase in (Phase.REPORTING, Phase.OUTSIDE):  # It was too late for this vote.
                ctx.down(local.Renew())
        return STOP

    # Other groups

    @up(local.Strangers)
    def met_strangers(self, event: local.Strangers, ctx: Context) -> Stop:
        self._meeting.note(event.heard, self._log.delivered)
        winner = strangers.yields_to(self._declare(), event.heard.values())
        if winner is not None and self._log.delivered:
            self._end(RIVAL)
        elif winner is not None:  # It has applied nothing, so it can join the other group.
            self._restoring = None
            self._note(lineage=None, last=None, attempts=(), resigned=(), ancestors=())
            self._note(origin=winner.origin, end=(0, -1), has_state=False, resets=False)
            self._enter(Phase.OUTSIDE)
            self._step_out()
            ctx.up(local.EndTransfer())
            ctx.down(local.Renew())
        return STOP

    def _declare(self) -> local.Allegiance:
        allegiance = strangers.allegiance_of(
            self._ctx.channel, self._own, self._standing, self._shown.view, self._meeting.position
        )
        if allegiance != self._declared:
            self._declared = allegiance
            self._ctx.down(local.Declare(allegiance))
        return allegiance

    # The vote

    @up(AgreedView)
    def view_changed(self, event: AgreedView, ctx: Context) -> Stop:
        if self._has_resigned:
            return STOP
        if not self._shown.last.incarnations:
            self._own = ctx.address, event.incarnations[ctx.address]
            self._log = Log(ctx, self._own)
        ctx.up(local.EndTransfer())
        self._has_skipped = self._shown.epoch < self._epoch
        self._vote, self._epoch = Vote(event), event.view.epoch
        self._enter(Phase.OUTSIDE if event.is_passing else Phase.REPORTING)
        if event.is_passing:
            self._show_outside()
        else:
            if self._has_log and self._standing.end[1] >= 0:
                log = self._log
                self._note(end=log.end, last_epoch=log.last_epoch, delivered=log.delivered)
            self._note(awaited=event.awaited, clock=read_clock(ctx))
            ctx.down(wire.Report(self._epoch, self._standing))
        return STOP

    @up(wire.PrimaryEvent)
    def heard(self, event: wire.PrimaryEvent, ctx: Context) -> Stop:
        if event.epoch != self._epoch or self._has_resigned:
            return ctx.drop(event, "other_view")
        self._vote.record(event, self._phase)
        self._advance()
        return STOP

    @down(local.StateReceived)
    def state_received(self, event: local.StateReceived, ctx: Context) -> Stop:
        if event.epoch == self._epoch and self._phase is Phase.FETCHING:
            self._adopt()
        return STOP

    @down(local.StateRestored)
    def state_restored(self, event: local.StateRestored, ctx: Context) -> Stop:
        if event.epoch == self._restoring:
            self._restored()
            self._advance()
        return STOP

    @down(local.TransferFailed)
    def transfer_failed(self, event: local.TransferFailed, ctx: Context) -> Stop:
        if event.epoch == self._epoch and self._phase is Phase.FETCHING:
            self._try_again(event.reason, in_restore=not event.by_donor)
        return STOP

    def _advance(self) -> None:
        """Take every step that what has been heard allows."""
        vote, members = self._vote, self._vote.view.members
        if self._phase is Phase.REPORTING and len(vote.reports) == len(members):
            self._decide(vote.standings)
        if vote.decision is None or self._phase is Phase.OUTSIDE:
            return
        if self._phase is Phase.FETCHING and vote.baseline and not vote.has_asked_for_state:
            vote.has_asked_for_state = True
            if "state-transfer" in self._ctx.on_top:
                self._ctx.up(local.AwaitState(self._epoch, vote.donor[0]))
            else:
                self._adopt()
                self._restored()
        all_have_state = len(vote.have_state) + len(vote.decision.current) >= len(members)
        if self._phase is Phase.SUPPLYING and all_have_state:
            self._attempt(Electorate(self._epoch, 1, tuple(members)))
        if self._phase is Phase.ATTEMPTING and vote.all_attempted:
            self._form()
        if self._phase is Phase.SERVING and (electorate := vote.electorate) is not None:
            if len(electorate.voters) < len(members) and all_have_state:
                self._attempt(Electorate(self._epoch, 2, tuple(members)))
            elif electorate != self._standing.last and vote.all_attempted:
                self._elected()

    def _decide(self, reports: voting.Reports) -> None:
        vote, own, log = self._vote, self._standing, self._log
        seed = zlib.crc32(repr((self._epoch, list(reports))).encode())
        decision = vote.decision = voting.decide(reports, seed, has_log=self._has_log)
        self._compare_settings(reports, decision)
        self._resigning.legacy = {name for (name, _), each in reports.items() if each.is_legacy}
        # A member of the last primary may have got the state without getting its vote.
        gone = {each.member[0] for standing in reports.values() for each in standing.resigned}
        is_whole = log.view.members.keys() <= gone | vote.reports.keys()
        if decision.is_hopeless and is_whole and decision.obstacle and own.failed:
            self._end("its callback failed, and no member has a state to give it")
        elif decision.obstacle is not None:
            self._stay_outside(decision)
        elif voting.is_rival(own, decision):
            self._end(RIVAL)
        elif self._own not in decision.current:
            vote.donor = donors.choose(decision, reports)
            self._enter(Phase.FETCHING)
            self._step_out()
            if own.lineage in decision.ancestors and log.delivered:
                self._ctx.notify(
                    Excluded("the group was reset without it, so its state is replaced")
                )
            elif log.view.primary and not own.failed:
                self._ctx.notify(Excluded("the group went on without it, so it is catching up"))
        else:
            vote.donor = donors.choose(decision, reports)
            if not reports[self._own].has_state:  # A reset found no member with a sound state.
                self._note(has_state=True, failed=False, end=log.end)
                self._ctx.up(Reinstate())
            self._take_up(decision)
            if decision.serves_at_once:
                self._attempt(Electorate(self._epoch, 1, decision.current))
            else:
                self._enter(Phase.SUPPLYING)
                log.deliver_tail(decision.delivered)  # So that no member's state goes backwards.
                self._supply()

    def _compare_settings(self, reports: voting.Reports, decision: Decision) -> None:
        notify, largest = self._ctx.notify, max(each.expect for each in reports.values())
        differing = [e for e in reports if reports[e].expect not in (0, self.expect)]
        for member in differing:
            if member not in self._dissenters:
                theirs = f"its `primary.expect` is {reports[member].expect}"
                detail = f"{theirs}, and this node's is {self.expect}; the view uses {largest}"
                notify(Mismatch(member[0], detail))
        self._dissenters = set(differing)
        self._shown.use_offset(decision.offset, reports)
        self._note(offset=decision.offset)

    def _stay_outside(self, decision: Decision) -> None:
        def complain(pause: float = LATER_NOTICES) -> None:
            self._ctx.notify(NoPrimary(decision.obstacle or ""))
            self._reminder.set(pause, complain)

        own = self._standing
        is_free = own.lineage is None and own.origin in (None, decision.origin)
        if is_free and decision.last is not None:
            # It knows now that there is a group, so it must never help to found another.
            self._note(lineage=decision.lineage, last=decision.last, end=(0, -1), has_state=False)
            self._note(origin=decision.origin, ancestors=decision.ancestors)
        self._enter(Phase.OUTSIDE)
        self._show_outside()
        self._reminder.set(FIRST_NOTICE, complain)

    def _take_up(self, decision: Decision) -> None:
        if decision.lineage != self._standing.lineage:
            self._note(resigned=())
        self._note(lineage=decision.lineage, last=decision.last, attempts=decision.attempts)
        # A first primary may yet fail to form. Until it has, there is no group to be loyal to.
        exists = decision.last is not None or decision.end[1] > 0 or decision.lineage[0] > 0
        self._note(origin=decision.origin if exists else None, ancestors=decision.ancestors)

    def _attempt(self, electorate: Electorate) -> None:
        self._vote.electorate, self._log.epoch = electorate, self._epoch
        self._note(attempts=(*self._standing.attempts, electorate))
        if electorate.round == 1:
            self._enter(Phase.ATTEMPTING)
        self._ctx.down(wire.Attempt(self._epoch, electorate.round))

    def _elected(self) -> None:
        electorate = self._vote.electorate
        assert electorate is not None
        kept = tuple(each for each in self._standing.resigned if each.member in electorate.voters)
        origin = self._vote.decision and self._vote.decision.origin
        self._note(last=electorate, attempts=(), resigned=kept, resets=False, origin=origin)
        if self._own in electorate.voters and self._standing.has_state:
            self._ctx.up(events.Joined())

    def _form(self) -> None:
        ctx, vote, log = self._ctx, self._vote, self._log
        assert vote.electorate is not None and vote.decision is not None
        voters = [name for name, _ in vote.electorate.voters]
        log.deliver_tail(log.end[1])
        if self._standing.has_state:
            self._show(vote.view.members, self._epoch, voters[0])
        log.begin(self._shown.view, vote.view.members)
        self._elected()
        if vote.decision.serves_at_once:
            self._supply()
        if self._has_log:
            ctx.down(local.Voters(self._epoch, voters))
        for number, event in log.unconfirmed:
            again = event.copy()
            again.header_stack += self._epoch, number
            ctx.down(again)
        self._enter(Phase.SERVING)

    def _supply(self) -> None:
        vote = self._vote
        assert vote.decision is not None
        lacking = [each[0] for each in vote.view.members if each not in vote.decision.current]
        if lacking and vote.donor == self._own:
            self._log.share(self._epoch)
            self._ctx.up(local.GiveState(self._epoch, lacking))

    def _adopt(self) -> None:
        """The log moves to the new state at once, since the application cannot be called back. But
        the member has no state, and so no vote, until its `restore` has returned."""
        vote = self._vote
        assert vote.baseline is not None and vote.decision is not None
        self._log.adopt(vote.baseline, vote.tail)
        self._take_up(vote.decision)
        self._note(has_state=False, end=self._log.end)
        self._restoring = self._epoch
        self._enter(Phase.RESTORING)

    def _restored(self) -> None:
        vote, self._restoring, self._failures = self._vote, None, donors.Failures()
        self._note(has_state=True, failed=False, failed_donors=())
        if self._phase is not Phase.RESTORING:  # This view's vote began without that news.
            if self._phase is not Phase.FETCHING:
                self._ctx.down(local.Renew())
            return
        assert vote.decision is not None
        self._ctx.down(wire.HasState(self._epoch))
        if vote.decision.serves_at_once:  # The donor has seen the primary form.
            vote.electorate = Electorate(self._epoch, 1, vote.decision.current)
            self._form()
        else:
            self._enter(Phase.SUPPLYING)

    def _try_again(self, reason: str, *, in_restore: bool) -> None:
        """Only a new view can name another donor."""
        ctx, vote, decision = self._ctx, self._vote, self._vote.decision
        assert decision is not None
        pause = self._failures.add(vote.donor, decision, vote.standings, in_restore=in_restore)
        if pause is None:
            self._end(reason)
            return
        self._note(failed_donors=tuple(self._failures.by_donor.items()))
        self._enter(Phase.RETRYING)
        if decision.serves_at_once:
            # Lets `uniform` pass the messages on, to be dropped here, or their senders would wait.
            ctx.down(local.Voters(self._epoch, [name for name, _ in decision.current]))
        self._reminder.set(pause, lambda: ctx.down(local.Renew()))

    # What the layers above are told

    def _note(self, **changes: Any) -> None:
        self._standing = attrs.evolve(self._standing, **changes)
        self._ctx.soon(self._declare)

    def _enter(self, phase: Phase) -> None:
        self._phase = phase
        self._reminder.cancel()
        if phase not in (Phase.OUTSIDE, Phase.SERVING):
            self._reminder.set(STALL, lambda: self._report_stall(STALL))
        self._regulate()

    def _report_stall(self, seconds: float) -> None:
        self._ctx.notify(Stalled(seconds, self._vote.awaited(self._phase)))
        self._reminder.set(LATER_NOTICES, lambda: self._report_stall(seconds + LATER_NOTICES))

    def _regulate(self) -> None:
        is_open = self._phase is Phase.SERVING and self._standing.has_state
        if self._blocked.set(self._blocked_below or not is_open):
            self._ctx.up(self._blocked.event(None))

    def _show(self, members: list[Member], epoch: int, leader: str | None) -> None:
        self._shown.show(members, self._vote.view.view.members, epoch, leader)
        self._ctx.soon(self._declare)

    def _show_outside(self) -> None:
        """Members that come here by different ways may have delivered different messages. If a view
        on the way was never shown, one must be, or they would seem to have come together."""
        if self._has_skipped:
            self._step_out()
        self._show(self._vote.view.members, self._epoch, None)

    def _step_out(self) -> None:
        """Tell an application that believes itself in the primary that it is not."""
        if self._shown.view.primary:
            self._show([self._own], self._shown.epoch + 1, None)
        self._regulate()

    def _end(self, reason: str) -> None:
        self._enter(Phase.OUTSIDE)
        self._step_out()
        self._ctx.up(events.Ended(LayerkitError(f"this member has left the group: {reason}")))
        self._resign(local.Quit())
