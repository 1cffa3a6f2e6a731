"""The node's side of mobility: its base, its disconnections, and its handovers."""

from __future__ import annotations

import enum

from layerkit.events import Ended, RefuseSends
from layerkit.kernel import Context, LayerkitError

from .. import errors, events, names
from ..events import CaughtUp, ParentAdded, ParentLost
from ..wire import Denied, Enter
from .chooser import BaseChooser

#: Seconds between a node's requests to its base, until they succeed.
TICK = 0.5
#: Seconds for which a node that does not persist retries a base that refuses, or is silent.
REFUSAL_TIMEOUT, SILENCE_TIMEOUT = 1.5, 20.0
#: The first of those for a node that has other bases, which it needs time to probe.
CHOICE_TIMEOUT = 5.0
#: Seconds after which a channel that is still catching up no longer holds back lower priorities.
MAX_DRAIN_TIME = 30.0

_ERRORS = {
    kind.__name__: kind
    for kind in (errors.CantCreateChannel, errors.CantFindChannel, errors.CantFindDisseminationUnit)
}


class Connectivity(enum.Enum):
    """The state of a `MobileChannel`, which starts SUSPENDED:

    SUSPENDED --- resume ---> ACTIVE --- stop ---> STOPPED
        |  ^                    |                     ^
        |  +----- suspend ------+                     |
        +------------------- stop --------------------+
    """

    SUSPENDED = enum.auto()
    ACTIVE = enum.auto()
    STOPPED = enum.auto()


class Attachment:
    """The node's base, and whether it is connected. All of its channels share one.

    After a disconnection, channels resume in order of priority. Those of one priority resume
    together, when all of the previous priority have drained their backlog.
    """

    def __init__(self) -> None:
        #: The address that the base announces, once it has answered; and what it was called.
        self.base = self._called = ""
        self.connected = True
        self.chooser: BaseChooser | None = None
        self.channels: dict[MobileChannel, None] = {}
        #: The channels that have yet to resume, and since when each resumed one is draining.
        self._to_resume: list[MobileChannel] = []
        self.draining: dict[MobileChannel, float] = {}

    def add(self, channel: MobileChannel, base: str) -> None:
        if not self.channels:
            self.base, self._called, self.connected = base, base, True
        self.channels[channel] = None
        if self.connected:
            channel.resume()
        else:
            channel.suspend()

    def choose_among(self, bases: tuple[str, ...]) -> None:
        """The first of the node's channels that names several bases does so for all."""
        if bases and self.chooser is None:
            self.chooser = BaseChooser(bases, lambda: self._called, self._hand_over)

    def _hand_over(self, base: str) -> None:
        if self.connected:
            for channel in self.channels:
                channel.since = channel.ctx.now
            self.move(base)

    def remove(self, channel: MobileChannel) -> None:
        self.channels.pop(channel, None)
        if not self.channels:
            self.chooser = None
        self._to_resume = [each for each in self._to_resume if each is not channel]
        self.drained(channel)

    def suspend(self) -> None:
        self.connected, self._to_resume, self.draining = False, [], {}
        for channel in self.channels:
            channel.suspend()

    def resume(self, base: str | None) -> None:
        if self.connected:
            self.move(base or self.base)
            return
        self.base, self._called, self.connected = base or self.base, base or self._called, True
        self._to_resume = sorted(self.channels, key=lambda each: each.priority)
        self._resume_next()

    def move(self, base: str) -> None:
        if base != self.base:
            self.base = self._called = base
            for channel in self.channels:
                if channel.active:
                    channel.reattach()

    def unreachable(self, unit: str) -> None:
        """A base that is lost is sought by its name again, which may lead elsewhere now."""
        if unit == self.base:
            self.base = self._called

    def drained(self, channel: MobileChannel) -> None:
        self.draining.pop(channel, None)
        self._resume_next()

    def _resume_next(self) -> None:
        if self._to_resume and not self.draining:
            priority = self._to_resume[0].priority
            turn = [each for each in self._to_resume if each.priority == priority]
            del self._to_resume[: len(turn)]
            self.draining = {channel: channel.ctx.now for channel in turn}
            for channel in turn:
                channel.resume()


class MobileChannel:
    """One channel of a node, as consumer or producer. While active, it keeps to the node's base.

    Unless it persists, it fails if its first base refuses it or is silent. `size` is the bytes
    that it holds, which only a producer does.
    """

    no_base_error: type[LayerkitError] = errors.CantFindDisseminationUnit

    def __init__(self, ctx: Context, attachment: Attachment, *, persists: bool) -> None:
        self.ctx, self._attachment, self._persists = ctx, attachment, persists
        self.priority, self.size = 1, 0
        self.state, self._admitted = Connectivity.SUSPENDED, False
        #: Since when it has been asking its present base.
        self.since = ctx.now
        self._ticker = ctx.every(TICK, self._tick)

    @property
    def active(self) -> bool:
        return self.state is Connectivity.ACTIVE

    @property
    def cell(self) -> str:
        return names.cell_of(self._attachment.base)

    @property
    def url(self) -> str:
        return names.url(f"{self._attachment.base}/{names.own(self.ctx)}")

    def resume(self) -> None:
        self.state, self.since = Connectivity.ACTIVE, self.ctx.now
        self.reattach()

    def suspend(self) -> None:
        self.state = Connectivity.SUSPENDED

    def reattach(self) -> None:
        """Take the next step towards being served by the present base. It is called repeatedly."""
        raise NotImplementedError

    def admitted(self, member: str, asked: str) -> None:
        """The base at the address `asked` will serve this channel through `member`."""
        if asked == self._attachment.base:
            self._attachment.base = names.unit_of(member)  # The base's own name for itself.

    def denied(self, denied: Denied) -> None:
        if not self._admitted and not self._persists:
            self.fail(_ERRORS.get(denied.error, errors.CantEnterChannel)(denied.reason[:500]))

    def link_down(self, member: str, reason: str, *, absent: bool) -> None:
        if member == self.cell:
            reason = "it is not a base: set `mobility.serve` there" if absent else reason
            has_choice = self._attachment.chooser is not None
            self._give_up_after(CHOICE_TIMEOUT if has_choice else REFUSAL_TIMEOUT, reason)

    def fail(self, error: LayerkitError) -> None:
        self.stop()
        self.ctx.up(Ended(error))

    def stop(self) -> None:
        self.state = Connectivity.STOPPED
        self._ticker.cancel()
        self._attachment.remove(self)

    def _give_up_after(self, seconds: float, reason: str) -> None:
        may_fail = self.active and not self._admitted and not self._persists
        if may_fail and self.ctx.now - self.since >= seconds:
            self.fail(self.no_base_error(f"cannot use the base {self._attachment.base}: {reason}"))

    def _tick(self) -> None:
        now = self.ctx.now
        if now - self._attachment.draining.get(self, now) > MAX_DRAIN_TIME:
            self._attachment.drained(self)
        self._give_up_after(SILENCE_TIMEOUT, "no answer")
        if self.active:
            self.reattach()
            if self._attachment.chooser is not None:
                self._attachment.chooser.tick(self.ctx)


class MobileConsumer(MobileChannel):
    """Takes the stream as a leaf under its base.

    In a handover both bases are its parents, until the new one has caught up with the old.
    """

    def __init__(
        self, ctx: Context, attachment: Attachment, contacts: tuple[str, ...], *, persists: bool
    ) -> None:
        super().__init__(ctx, attachment, persists=persists)
        self._contacts = contacts
        #: Each parent, and whether it has caught up.
        self.parents: dict[str, bool] = {}
        #: The members that it has asked to be parents, and those that it left on disconnecting.
        self._asked: dict[str, None] = {}
        self._former_parents: dict[str, None] = {}
        ctx.up(RefuseSends(errors.not_producer()))

    def resume(self) -> None:
        # The messages that it missed are at the base that it left, whichever base it now has.
        former, self._former_parents = self._former_parents, {}
        for member in former:
            self._graft(member)
        super().resume()

    def suspend(self) -> None:
        super().suspend()
        self._former_parents |= dict.fromkeys([*self.parents, *self._asked])
        self._asked = {}
        for member in self._former_parents:
            self.ctx.down(events.Prune(member, away=True))

    def reattach(self) -> None:
        here = [member for member in self.parents if self._is_at_base(member)]
        if current := next((member for member in here if self.parents[member]), None):
            for old in [each for each in self.parents if each != current]:
                del self.parents[old]
                self.ctx.count("handovers")
                self.ctx.down(events.Prune(old))
        elif not here and not self._asked:
            request = Enter(self._attachment.base, self._contacts, self._persists, to=self.cell)
            self.ctx.down(request)

    def admitted(self, member: str, asked: str) -> None:
        super().admitted(member, asked)
        if self.active and self._is_at_base(member) and member not in self.parents:
            self._graft(member)

    def denied(self, denied: Denied) -> None:
        super().denied(denied)
        if self.state is Connectivity.STOPPED or self._persists or self.parents:
            return
        too_long = self.ctx.now - self.since >= SILENCE_TIMEOUT
        no_unit = denied.error == errors.CantFindDisseminationUnit.__name__
        if denied.error == errors.CantFindChannel.__name__ or (no_unit and too_long):
            self.ctx.down(events.DestroyChannel(gone=True))

    def parent_changed(self, event: ParentAdded | ParentLost | CaughtUp) -> None:
        member = event.member
        match event:
            case ParentAdded():
                self._admitted, self.parents[member] = True, False
                self._asked.pop(member, None)
            case ParentLost():
                if self.parents.pop(member, None) is not None:
                    self.since = self.ctx.now
                refused = member in self._asked and self._is_at_base(member)
                self._asked.pop(member, None)
                if refused:
                    return  # The next tick tries again.
            case CaughtUp():
                self._attachment.drained(self)
                if member not in self.parents or not self.active:
                    return
                self.parents[member] = True
        if self.active:
            self.reattach()

    def _graft(self, member: str) -> None:
        self._asked[member] = None
        self.ctx.down(events.Graft(member, self._persists))

    def _is_at_base(self, member: str) -> bool:
        return names.unit_of(member) == self._attachment.base
