"""Gets a member into its channel, and back in whenever it has lost all of its parents."""

from __future__ import annotations

import functools

from layerkit.toolkit import Alarm, Backoff

from .. import names
from ..errors import CantEnterChannel, CantFindChannel, CantFindDisseminationUnit, DimiError
from ..events import Locate
from .member import JoinPhase, TreeMember
from .prober import ProbeFailure, ProbeOutcome, ProbeResult
from .search import ParentSearch

#: The first and the longest delay between attempts, in seconds.
FIRST_DELAY, LONGEST_DELAY = 0.1, 2.0
#: Seconds to wait for a contact on a first join. It exceeds the transport's own timeout, because
#: the transport can tell an unreachable unit from a missing channel.
CONTACT_TIMEOUT = 12.0
#: How many of the nearest known members an orphan probes, besides its grandparent and the root.
NEAREST = 3
#: Beyond this many contacts, a root to which the member is referred replaces the last one.
MAX_CONTACTS = 64


class Joiner:
    """Makes one attempt after another to find a parent, with exponential back-off between them.

        IDLE --- no live parent ---> WAITING <-----------------------------------+
          ^                             | the delay is over                      |
          |                             v                                        |
          |             +----------- PROBING -----------+                        |
          |   a member  |               | none is       | this unit is already   |
          |   is usable v               | usable        v in the channel         |
          |         SEARCHING           |           ATTACHING                    |
          |             |               v               |                        |
          |             +------> the attempt ends <-----+                        |
          +-------- with a parent -----+ +------------- without one -------------+

    PROBING asks every member at which a search could start. ATTACHING asks another member of the
    same unit to be the parent, so that the stream crosses the network only once; if that member is
    itself still joining, this one goes back to WAITING. Any phase gives way to STOPPED, for good,
    when the member fails, leaves or closes, or its channel ends.

    With `discovers`, the first search also considers the nearby members that `discovery` finds.
    """

    def __init__(self, member: TreeMember, contacts: tuple[str, ...], *, discovers: bool) -> None:
        self._member, self._ctx, self._settings = member, member.ctx, member.settings
        self._prober, self._requests, self._discovers = member.prober, member.requests, discovers
        #: When joining began, and when there was last any sign of the root.
        self._began = self._root_heard = member.ctx.now
        #: Answers to an earlier attempt are recognised by its number, and ignored.
        self._attempt = self._unanswered = 0
        self._backoff, self._alarm = Backoff(FIRST_DELAY, LONGEST_DELAY), Alarm(member.ctx)
        self._search: ParentSearch | None = None
        #: Where the search will start, while `discovery` is being asked.
        self._start: ProbeResult | None = None
        self._failure: DimiError | None = None
        self._last_root_path: tuple[str, ...] = ()
        member.contacts, member.phase = contacts, JoinPhase.IDLE
        member.on_change, member.on_stop = self.review, self._stop

    def review(self) -> None:
        """Start joining if the member has no live parent."""
        neighbours = self._member.neighbours
        if neighbours.live_parents:
            self._last_root_path, self._root_heard = neighbours.root_path.members, self._ctx.now
        elif self._member.phase is JoinPhase.IDLE:
            self._member.phase = JoinPhase.WAITING
            self._root_heard = self._ctx.now
            self._backoff.reset()
            self._alarm.set(0, self._begin_attempt)

    def located(self, members: tuple[str, ...]) -> None:
        """Take the answer of `discovery`."""
        if self._search is not None and (start := self._start) is not None:
            self._start = None
            self._search.start(start, members)

    def _restart_as(self, phase: JoinPhase) -> None:
        """Cancel all that the present attempt has under way, and go to this phase."""
        self._attempt += 1
        self._alarm.cancel()
        if self._search is not None:
            self._search.cancel()
        self._member.phase, self._search, self._start = phase, None, None

    def _stop(self) -> None:
        self._restart_as(JoinPhase.STOPPED)
        self._member.contacts, self._member.join_time = (), None

    def _begin_attempt(self) -> None:
        member = self._member
        if member.neighbours.live_parents:
            self._end_attempt()
            return
        self._restart_as(JoinPhase.PROBING)
        self._failure = None
        if self._attach_locally(member.contacts):
            return
        # A contact may be a mobile node, `base/node/name`. Then its base is asked about it too.
        probes = [(each, "") for each in self._starting_points()]
        probes += [
            (names.cell_of(each), names.name_of(each))
            for each, _ in probes
            if each in member.contacts and names.is_member(names.name_of(each))
        ]
        self._unanswered, timeout = len(probes), self._settings.timeout
        if member.descriptor is None and not member.persists:
            timeout = max(CONTACT_TIMEOUT, timeout)
        for target, about in probes:
            done = functools.partial(self._answered, self._attempt, target)
            self._prober.probe(target, timeout, done, about)

    def _starting_points(self) -> list[str]:
        if self._member.descriptor is None:
            return list(self._member.contacts)
        points = [self._member.descriptor.root, *self._member.contacts]
        if self._settings.entry == "member":
            grandparent = self._last_root_path[-3:-2]
            points += [*self._prober.known.nearest()[:NEAREST], *grandparent]
        return list(dict.fromkeys(points))

    def _answered(self, attempt: int, asked: str, outcome: ProbeOutcome) -> None:
        """The search starts at the first usable member to answer."""
        if attempt != self._attempt:
            return
        self._unanswered -= 1
        member, probing = self._member, self._member.phase is JoinPhase.PROBING
        root = outcome.info.refer if isinstance(outcome, ProbeResult) else None
        if probing and root and root not in member.contacts and names.is_member(root):
            member.contacts = (*member.contacts[:MAX_CONTACTS], root)
            self._begin_attempt()
            return
        self._learn(asked, outcome)
        if member.phase is not JoinPhase.PROBING:
            return
        if (start := self._prober.candidate(outcome)) is not None:
            self._begin_search(start)
        elif not self._unanswered:
            self._end_attempt()

    def _learn(self, asked: str, outcome: ProbeOutcome) -> None:
        """Note whether the root is gone, which channel to join, and what to raise on failure."""
        member, current = self._member, self._member.descriptor
        if current is not None and asked == current.root:
            if isinstance(outcome, ProbeResult) and outcome.info.descriptor == current:
                self._root_heard = self._ctx.now
            elif isinstance(outcome, ProbeResult) or outcome.absent:
                member.destroy(gone=True)
        if isinstance(outcome, ProbeFailure) and not outcome.absent:
            text = f"cannot find the unit {names.unit_of(asked)}: {outcome.reason}"
            self._failure = self._failure or CantFindDisseminationUnit(text)
        elif isinstance(outcome, ProbeFailure):
            self._no_channel(asked, outcome.reason)
        elif (info := outcome.info).destroyed or info.descriptor is None:
            self._no_channel(asked, "it was destroyed" if info.destroyed else "it is not in one")
        else:
            self._failure = CantEnterChannel(f"no member of {names.url(asked)} takes a new child")
            # Only the old root or a contact may name the successor of a channel that is lost.
            may_switch = current is None or (
                member.state.root_lost and info.usable and asked in (current.root, *member.contacts)
            )
            if may_switch and member.phase is not JoinPhase.SEARCHING:
                member.aim_at(info.descriptor)

    def _no_channel(self, asked: str, reason: str) -> None:
        if asked in self._member.contacts and not isinstance(self._failure, CantEnterChannel):
            self._failure = CantFindChannel(f"cannot find the channel {names.url(asked)}: {reason}")

    def _begin_search(self, start: ProbeResult) -> None:
        member, requests, target = self._member, self._requests, self._prober.target
        assert target is not None
        if self._attach_locally(()):
            return
        self._ctx.count("searches")
        callbacks = requests.request_lasting, requests.request_temporary, self._end_attempt
        member.phase, self._search = JoinPhase.SEARCHING, ParentSearch(member, *callbacks)
        if self._settings.entry == "root" and start.member != target.root:
            done = functools.partial(self._search_from, self._search)
            self._prober.probe_candidate(target.root, done)
        elif self._discovers and self._settings.entry == "member" and member.join_time is None:
            requests.request_temporary(start)
            self._start = start
            self._ctx.up(Locate(target.root))
        else:
            self._search_from(self._search, start)

    def _search_from(self, search: ParentSearch, start: ProbeResult | None) -> None:
        if search is self._search and start is None:
            self._end_attempt()
        elif search is self._search and start is not None:
            self._requests.request_temporary(start)
            search.start(start)

    def _attach_locally(self, contacts: tuple[str, ...]) -> bool:
        """Attach to a member of this unit, or wait for it to join. False if there is none."""

        def answered(accepted: bool) -> None:
            if attempt == self._attempt:
                self._end_attempt()

        if (other := self._local_parent(contacts)) is None:
            return False
        if other.descriptor is None:
            self._restart_as(JoinPhase.WAITING)
            self._alarm.set(FIRST_DELAY, self._begin_attempt)
        else:
            self._restart_as(JoinPhase.ATTACHING)
            attempt = self._attempt
            self._member.aim_at(other.descriptor)
            self._prober.known.add_unmeasured(other.prober.known.nearest())
            self._requests.request(other.name, 0.0, answered)
        return True

    def _local_parent(self, contacts: tuple[str, ...]) -> TreeMember | None:
        """Another member of this unit that is in the same channel, or is ahead in joining it."""
        member, target, local = self._member, self._prober.target, self._member.local_members
        for other in local.known_as((*contacts, target.root) if target else contacts):
            is_below = member.name in other.neighbours.root_path
            if other is member or other.state.ended or other.has_local_parent or is_below:
                continue
            if other.descriptor is None:
                if other.phase is JoinPhase.SEARCHING and other.prober.target == target:
                    return other
                # Of two that start together, only the younger waits for the other.
                same_contact = not set(contacts).isdisjoint(other.contacts)
                older = local.serial[other.ctx.channel] < local.serial[self._ctx.channel]
                if older and same_contact and other.persists == member.persists:
                    return other
            elif other.neighbours.root_path.rooted:
                aliases = {other.name, other.descriptor.root, *other.contacts}
                if other.descriptor == target or not aliases.isdisjoint(contacts):
                    return other
        return None

    def _end_attempt(self) -> None:
        member, now = self._member, self._ctx.now
        self._requests.temporary = None
        if member.neighbours.live_parents:
            self._restart_as(JoinPhase.IDLE)
            if member.join_time is None:
                member.join_time = now - self._began
            return
        self._restart_as(JoinPhase.WAITING)
        self._alarm.set(self._backoff.next(self._ctx.random), self._begin_attempt)
        if member.descriptor is not None:
            if now - self._root_heard >= self._settings.root_timeout:
                member.destroy(gone=True)
        elif self._failure and not member.persists and now - self._began >= self._settings.patience:
            member.fail(self._failure)
