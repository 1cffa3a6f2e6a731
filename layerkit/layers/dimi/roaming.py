"""A node's side of its cell: its one base, its disconnections, and its moves to other bases."""

from __future__ import annotations

from layerkit.kernel import Context, LayerkitError
from layerkit.layers.common.events import Ended, RefuseSends

from . import errors, events, names
from .wire import Denied, Enter

#: Seconds between a node's tries at its base.
TICK = 0.5
#: Seconds for which a node that does not persist tries a base that is refusing, or silent.
PATIENCE, SILENT_PATIENCE = 1.5, 20.0
#: Seconds after which a channel that is still catching up no longer holds back lower priorities.
LONGEST_TURN = 30.0

_ERRORS = {
    kind.__name__: kind
    for kind in (errors.CantCreateChannel, errors.CantFindChannel, errors.CantFindDisseminationUnit)
}


class Whereabouts:
    """There is one for each unit: all of a node's channels move and disconnect together."""

    def __init__(self) -> None:
        self.base = ""
        self.connected = True
        self.roamers: dict[Roamer, None] = {}
        #: The channels that have yet to resume, and those that are draining their buffers.
        self._queued: list[Roamer] = []
        self._draining: dict[Roamer, float] = {}

    def add(self, roamer: Roamer, base: str) -> None:
        if not self.roamers:
            self.base, self.connected = base, True
        self.roamers[roamer] = None
        if self.connected:
            roamer.resume()
        else:
            roamer.suspend()

    def remove(self, roamer: Roamer) -> None:
        self.roamers.pop(roamer, None)
        self._queued = [each for each in self._queued if each is not roamer]
        self.drained(roamer)

    def suspend(self) -> None:
        self.connected, self._queued, self._draining = False, [], {}
        for roamer in self.roamers:
            roamer.suspend()

    def resume(self, base: str | None) -> None:
        if self.connected:
            self.move(base or self.base)
            return
        self.base, self.connected = base or self.base, True
        self._queued = sorted(self.roamers, key=lambda each: each.priority)
        self._next_turn()

    def move(self, base: str) -> None:
        if base != self.base:
            self.base = base
            for roamer in self.roamers:
                if roamer.active:
                    roamer.seek()

    def drained(self, roamer: Roamer) -> None:
        self._draining.pop(roamer, None)
        self._next_turn()

    def tick(self, roamer: Roamer, now: float) -> None:
        if now - self._draining.get(roamer, now) > LONGEST_TURN:
            self.drained(roamer)

    def _next_turn(self) -> None:
        if self._queued and not self._draining:
            turn = [each for each in self._queued if each.priority == self._queued[0].priority]
            del self._queued[: len(turn)]
            self._draining = {roamer: roamer.ctx.now for roamer in turn}
            for roamer in turn:
                roamer.resume()


class Roamer:
    """One channel of a node."""

    def __init__(self, ctx: Context, whereabouts: Whereabouts, *, persists: bool) -> None:
        self.ctx, self._whereabouts, self._persists = ctx, whereabouts, persists
        self.priority = 1
        self.active = self._admitted = self._over = False
        self._since = ctx.now
        self._ticker = ctx.every(TICK, self._tick)

    @property
    def cell(self) -> str:
        return names.cell_of(self._whereabouts.base)

    @property
    def url(self) -> str:
        return names.url(f"{self._whereabouts.base}/{names.own(self.ctx)}")

    def resume(self) -> None:
        self.active, self._since = True, self.ctx.now
        self.seek()

    def suspend(self) -> None:
        self.active = False

    def seek(self) -> None:
        """Take the next step towards working through the current base."""
        raise NotImplementedError

    def admitted(self, member: str, asked: str) -> None:
        """The base that the node knows as `asked` serves it through `member`."""
        if asked == self._whereabouts.base:
            self._whereabouts.base = names.unit_of(member)  # It may have another name for itself.

    def denied(self, denied: Denied) -> None:
        if not self._admitted and not self._persists:
            self.fail(_ERRORS.get(denied.error, errors.CantEnterChannel)(denied.reason[:500]))

    def link_down(self, member: str, reason: str, *, absent: bool) -> None:
        if member == self.cell:
            reason = "it is not a base: set `mobility.serve` there" if absent else reason
            self._give_up_after(PATIENCE, reason)

    def fail(self, error: LayerkitError) -> None:
        self.stop()
        self.ctx.up(Ended(error))

    def stop(self) -> None:
        self.active, self._over = False, True
        self._ticker.cancel()
        self._whereabouts.remove(self)

    def _no_base(self, text: str) -> LayerkitError:
        return errors.CantFindDisseminationUnit(text)

    def _give_up_after(self, seconds: float, reason: str) -> None:
        bound = self.active and not self._admitted and not self._persists
        if bound and self.ctx.now - self._since >= seconds:
            self.fail(self._no_base(f"cannot use the base {self._whereabouts.base}: {reason}"))

    def _tick(self) -> None:
        self._whereabouts.tick(self, self.ctx.now)
        self._give_up_after(SILENT_PATIENCE, "no answer")
        if self.active:
            self.seek()


class Consumer(Roamer):
    """It takes the stream from its base, and in a move from both bases until they agree."""

    def __init__(
        self, ctx: Context, whereabouts: Whereabouts, contacts: tuple[str, ...], *, persists: bool
    ) -> None:
        super().__init__(ctx, whereabouts, persists=persists)
        self._contacts = contacts
        #: Each parent, and whether it has caught up.
        self.parents: dict[str, bool] = {}
        #: The parents that it is asking to take it, and those that expect it back.
        self._asked: dict[str, None] = {}
        self._keepers: dict[str, None] = {}
        ctx.up(RefuseSends(errors.not_producer()))

    def resume(self) -> None:
        # What it missed is at the base that it left, wherever it now is.
        keepers, self._keepers = self._keepers, {}
        for member in keepers:
            self._graft(member)
        super().resume()

    def suspend(self) -> None:
        super().suspend()
        self._keepers |= dict.fromkeys([*self.parents, *self._asked])
        self._asked = {}
        for member in self._keepers:
            self.ctx.down(events.Prune(member, away=True))

    def seek(self) -> None:
        here = [member for member in self.parents if self._is_at_base(member)]
        if current := next((member for member in here if self.parents[member]), None):
            for old in [each for each in self.parents if each != current]:
                del self.parents[old]
                self.ctx.count("handovers")
                self.ctx.down(events.Prune(old))
        elif not here and not self._asked:
            self.ctx.down(
                Enter(self._whereabouts.base, self._contacts, self._persists, to=self.cell)
            )

    def admitted(self, member: str, asked: str) -> None:
        super().admitted(member, asked)
        if self.active and self._is_at_base(member) and member not in self.parents:
            self._graft(member)

    def denied(self, denied: Denied) -> None:
        super().denied(denied)
        lost = self._admitted and not self._persists and not self.parents and not self._over
        too_long = self.ctx.now - self._since >= SILENT_PATIENCE
        no_unit = denied.error == errors.CantFindDisseminationUnit.__name__
        if lost and (denied.error == errors.CantFindChannel.__name__ or (no_unit and too_long)):
            self.ctx.down(events.DestroyChannel(gone=True))

    def parent_added(self, member: str) -> None:
        self._admitted, self.parents[member] = True, False
        self._answered(member)

    def parent_lost(self, member: str) -> None:
        if self.parents.pop(member, None) is not None:
            self._since = self.ctx.now
        if member in self._asked and self._is_at_base(member):
            del self._asked[member]  # The next tick tries again.
        else:
            self._answered(member)

    def caught_up(self, member: str) -> None:
        self._whereabouts.drained(self)
        if member in self.parents and self.active:
            self.parents[member] = True
            self.seek()

    def _answered(self, member: str) -> None:
        self._asked.pop(member, None)
        if self.active:
            self.seek()

    def _graft(self, member: str) -> None:
        self._asked[member] = None
        self.ctx.down(events.Graft(member, self._persists))

    def _is_at_base(self, member: str) -> bool:
        return names.unit_of(member) == self._whereabouts.base
