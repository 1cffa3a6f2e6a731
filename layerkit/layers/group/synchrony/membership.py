"""Decides when the view changes, and takes this node's part in the ballots."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

import attrs

from layerkit.kernel import Context, Malformed
from layerkit.toolkit import Alarm
from layerkit.wire.codec import unpack

from ..events import Member
from . import choice, wire
from .change import Ballot, Step
from .connectivity import SEEK, TICKS, Connectivity
from .founding import ContactSurvey
from .streams import Streams

#: Ticks for which a desire is held before it is acted on, if it leaves out a node that is heard:
#: usually, and if it would break up a view that still works.
SETTLE, REGROUP = 3, 2 * TICKS
#: Seconds, for each peer beyond two, for which changes are gathered before the peers are told.
GATHER = 0.004
#: Epochs that a leap skips: more than the members out of reach can have used meanwhile.
LEAP = 2**16


class Owner(Protocol):
    """What the membership asks of the multicast."""

    streams: Streams

    def stop(self) -> None:
        """Send and deliver nothing more in this view, until it ends."""

    def install(self, install: wire.Install, awaited: tuple[str, ...]) -> None: ...


class Membership:
    def __init__(self, ctx: Context, own: Member, settings: wire.Settings, owner: Owner) -> None:
        self._ctx, self._own, self._settings, self._owner = ctx, own, settings, owner
        self.connectivity = Connectivity(ctx, own, settings)
        self._survey = ContactSurvey(self.connectivity)
        #: Whether this view began while nodes were awaited, so that it could found no group.
        self._began_early = False
        self.meta = b""
        self.contacts: tuple[str, ...] = ()
        self.promised = owner.streams.view
        #: Whether delivery is held; and whether the application has not read for too long, in which
        #: case this node says that it hears nobody.
        self.paused = self.withdrawn = False
        self._renews = False
        self._row = wire.Row(
            self.promised, 0, 0, self.promised, frozenset([own]), settings=settings
        )
        self._version = 1
        self._desired_since = 0
        self._reviewing = Alarm(ctx)
        #: The ballot that this node runs; the highest that it was asked to join; what it must
        #: fetch for the one that it has joined; and the last that it saw succeed.
        self._ballot: Ballot | None = None
        self._proposed: wire.Prepare | None = None
        self._cut: wire.Cut | None = None
        self._installed: wire.Install | None = None

    def renew(self, *, leaps: bool = False) -> None:
        if leaps:  # As if it had promised a much higher ballot, which the next one must overtake.
            self._owner.stop()
            self.promised = wire.ballot_of(wire.epoch_of(self.promised) + LEAP, self._own[1])
            self._cut = None
        self._renews = True
        self.review_soon()

    def leave(self) -> None:
        self._reviewing.cancel()
        for name in self.connectivity.peers:
            self._ctx.down(wire.Goodbye(self._own[1], to=name))

    def seek(self) -> None:
        self.greet(self.connectivity.sought(self.contacts))

    def tick(self) -> None:
        links = self.connectivity
        links.tick()
        ballot = self._ballot
        is_calm = self._row.agrees and self._row.hears == self._heard and ballot is None
        if (is_calm and not self._began_early) or not self.review():
            self.greet([*links.peers, *links.introduced()])
        if links.ticks % SEEK == 0 or self._installed is None:
            self.seek()
        if ballot is not None and ballot is self._ballot:
            ballot.ask()
        if (install := self._installed) is not None:  # Its coordinator may have gone meanwhile.
            for (name, _), row in links.rows.items():
                if row.promised == install.ballot != row.view:
                    self._ctx.down(install.copy_to(name))

    # Heartbeats

    def greet(
        self, names: Iterable[str], *, asks_for_ack: bool = False, answers_for: str | None = None
    ) -> None:
        streams, own = self._owner.streams, self._owner.streams.own
        for name in names:
            peer, stream = self.connectivity.peers.get(name), streams.others.get(name)
            row = None if peer is not None and peer.has_version == self._version else self._row
            seen = (0, 0) if peer is None else (peer.incarnation, peer.version)
            ack = 0
            if stream is not None:
                ack, stream.untold = stream.delivered, 0
            progress = streams.view, own.received, own.stable, ack, asks_for_ack
            about = self._own[1], self._version, row, seen, self.paused
            calls = name if peer is None and self._seeks_group else None
            self._ctx.down(wire.Heartbeat(*about, *progress, calls, answers_for, to=name))

    def heartbeat(self, event: wire.Heartbeat) -> None:
        links, name = self.connectivity, event.source or ""
        known = links.peers.get(name)
        if event.row is not None and not event.row.is_in_range:
            raise Malformed("a number in its row is out of range")
        if links.heartbeat(event):
            self.review_soon()
        if event.answers_for is not None and event.answers_for in self.contacts:
            self._survey.answered_for(event.answers_for, name)
            self.review_soon()
        alias = None if event.calls == self._own[0] else event.calls
        if alias or event.asks_for_ack or links.peers.get(name, known) is not known:
            self.greet([name], answers_for=alias)

    def link_failed(self, name: str) -> None:
        if (failures := self.connectivity.link_failed(name)) == 1:
            self.greet([name])
        elif failures:
            self.review_soon()
        elif self._seeks_group and name in self.contacts:
            if self._survey.refused(name):
                self.greet([name])
            self.review_soon()

    # Founding a group

    @property
    def _seeks_group(self) -> bool:
        return any(not each.knows_group for each in self.connectivity.allegiances.values())

    def _awaited(self, members: list[Member]) -> tuple[str, ...]:
        if not self._seeks_group:
            return ()
        return tuple(self._survey.awaited(self.contacts, dict(members), self._row))

    # What this node wants

    @property
    def _heard(self) -> frozenset[Member]:
        return frozenset([self._own]) if self.withdrawn else self.connectivity.heard

    def review_soon(self) -> None:
        self._reviewing.ensure(GATHER * max(len(self.connectivity.peers) - 2, 0), self.review)

    def review(self) -> bool:
        """Returns whether the peers were told of a change."""
        links = self.connectivity
        if not self._awaited(self._owner.streams.members) and self._began_early:
            self._began_early = False
            self._renews |= self._seeks_group
        rows = links.rows
        rows[self._own] = self._make_row(rows)
        self._consider(rows[self._own])
        rows[self._own] = row = attrs.evolve(
            rows[self._own], promised=self.promised, renews=self._renews
        )
        if has_changed := row != self._row:
            self._row, self._version = row, self._version + 1
            self.greet([*links.peers, *links.introduced()])
        self._coordinate(rows)
        return has_changed

    def _make_row(self, rows: dict[Member, wire.Row]) -> wire.Row:
        streams, ticks = self._owner.streams, self.connectivity.ticks
        heard, view = self._heard, frozenset(streams.members)
        row = wire.Row(
            *(streams.view, streams.place, len(view - heard), self.promised, heard),
            settings=self._settings,
            allegiances=tuple(self.connectivity.allegiances.values()),
        )
        rows = rows | {self._own: row}
        desire, merit = choice.choose(self._own, rows, self._settings.max_members)
        if desire != self._row.desire:
            self._desired_since = ticks
        wait = 0 if heard <= desire else SETTLE
        if not view <= desire and choice.is_connected(view, rows):
            wait = REGROUP if all(rows[each].view == streams.view for each in view) else wait
        # A node with contacts does not begin alone.
        may_begin = self._installed is not None or len(desire) > 1 or not self.contacts
        agrees = may_begin and ticks - self._desired_since >= wait
        return attrs.evolve(row, desire=desire, score=merit, agrees=agrees)

    # The coordinator's part

    def _coordinate(self, rows: dict[Member, wire.Row]) -> None:
        desire, view = self._row.desire, self._owner.streams.view
        answers = [rows[each] for each in desire]
        highest = max(each.promised for each in answers)
        if (ballot := self._ballot) is not None:
            rivals = (each.promised for each in answers if each.promised != ballot.number)
            overtaken = any(wire.epoch_of(each) >= wire.epoch_of(ballot.number) for each in rivals)
            if ballot.members == desire and not overtaken:
                return
            self._ballot = None
        if self._own != min(desire) or not all(e.agrees and e.desire == desire for e in answers):
            return
        is_due = self._installed is None or desire != frozenset(self._owner.streams.members)
        if is_due or highest > view or any(e.renews and e.view == view for e in answers):
            # Epochs go up in twos, which leaves room for a passing view between any two.
            number = wire.ballot_of(wire.epoch_of(max(highest, self.promised)) + 2, self._own[1])
            self._ballot = Ballot(number, desire, self._send)
            self._ctx.count("ballots")
            self._ballot.ask()

    def _send(self, event: wire.ChangeEvent) -> None:
        if event.to == self._own[0]:
            event.source = event.to
            self._ctx.soon(self.handle, event)
        else:
            self._ctx.down(event)

    # A member's part

    def handle(self, event: wire.ChangeEvent) -> None:
        if not 0 <= event.ballot < wire.MAX_BALLOT:
            raise Malformed("a ballot is out of range")
        ballot = self._ballot if self._ballot and self._ballot.number == event.ballot else None
        is_joined = event.ballot == self.promised != self._owner.streams.view
        match event:
            case wire.Prepare() if is_joined:
                self._promise(event)
            case wire.Prepare():
                # The higher ballot may be that of a coordinator which has died since.
                is_higher = self._proposed is None or event.ballot >= self._proposed.ballot
                if is_higher or event.members == self._row.desire:
                    self._proposed = event
                self.review()
            case wire.Promise() if ballot is not None:
                ballot.promised(event)
            case wire.Flushed() if ballot is not None:
                ballot.flushed(event.source or "")
            case wire.Cut() if is_joined:
                self._flush(event)
            case wire.Install() if is_joined:
                self._install(event)
        if ballot is not None and ballot.step is Step.INSTALLED:
            self._ballot = None

    def received_more(self) -> None:
        if (cut := self._cut) is not None and self._holds(cut.counts):
            self._cut = None
            self._send(wire.Flushed(cut.ballot, to=cut.source))

    def _consider(self, row: wire.Row) -> None:
        if (proposed := self._proposed) is None or proposed.members != row.desire:
            return
        self._proposed = None
        if wire.epoch_of(proposed.ballot) > wire.epoch_of(self.promised):
            self._owner.stop()
            self.promised, self._cut, self._renews = proposed.ballot, None, False
            self._promise(proposed)

    def _promise(self, prepare: wire.Prepare) -> None:
        streams = self._owner.streams
        state = streams.view, streams.place, streams.received, self.meta
        self._send(wire.Promise(prepare.ballot, *state, to=prepare.source))

    def _flush(self, cut: wire.Cut) -> None:
        streams, self._cut = self._owner.streams, cut
        if not len(cut.counts) == len(cut.holders) == len(streams.all):
            raise Malformed("a cut does not fit the view")
        for sender, stream in enumerate(streams.all):
            if stream.received < cut.counts[sender]:
                streams.fetch(sender, cut.holders[sender])
        self.received_more()

    def _holds(self, counts: list[int]) -> bool:
        received = self._owner.streams.received
        return len(counts) == len(received) and all(map(int.__ge__, received, counts))

    def _install(self, install: wire.Install) -> None:
        before, members = self._owner.streams, [each.member for each in install.entrants]
        stayed = {each.member for each in install.entrants if each.view == before.view}
        is_whole = self._own in stayed and len(dict(members)) == len(members)
        for entrant in install.entrants:
            unpack(entrant.meta)
        if not is_whole or not self._holds(install.cuts.get(before.view, [])):
            raise Malformed("a view does not fit the promise")
        for member in before.members:
            if member not in members:
                self.connectivity.dropped_out(member)
        self._installed, self._cut = install, None
        awaited = self._awaited(members)
        self._began_early = bool(awaited)
        self._owner.install(install, awaited)
        self.review_soon()
