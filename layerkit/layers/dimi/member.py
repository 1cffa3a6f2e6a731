"""One unit's life in one channel, from creating or entering it to leaving it or its end."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import attrs

from layerkit.kernel import Context, LayerkitError, Timer
from layerkit.layers.common.events import Ended, Joined, RefuseSends

from . import names
from .entrance import Entrance
from .errors import CantDisseminate, ChannelDestroyed, RootGone
from .events import Entered, Idle
from .kin import MISSES, Kin
from .measures import Latency, Measure
from .post import Post
from .scout import Scout
from .settings import TreeSettings
from .suitor import Suitor
from .unit import Unit
from .upkeep import Upkeep
from .wire import Accept, Charter, Destroy, Leave

#: Heartbeats for which a destroyed channel waits for the last messages of a silent parent.
LAST_MISSES = 4 * MISSES


@attrs.define(eq=False)
class Member(TreeSettings):
    ctx: Context = attrs.field(init=False)
    unit: Unit = attrs.field(init=False)
    post: Post = attrs.field(init=False)
    kin: Kin = attrs.field(init=False)
    scout: Scout = attrs.field(init=False)
    suitor: Suitor = attrs.field(init=False)
    #: A unit that looks for its own parents has both of these.
    entrance: Entrance | None = attrs.field(default=None, init=False)
    upkeep: Upkeep | None = attrs.field(default=None, init=False)
    charter: Charter | None = attrs.field(default=None, init=False)

    persists: bool = attrs.field(default=False, init=False)
    #: Whether it is a node of a cell, which relays to no other unit.
    leaf: bool = attrs.field(default=False, init=False)
    #: Whether it has no consumer of its own; and whether, with nobody below either, it has left.
    retired: bool = attrs.field(default=False, init=False)
    left: bool = attrs.field(default=False, init=False)
    destroyed: bool = attrs.field(default=False, init=False)
    gone: bool = attrs.field(default=False, init=False)

    _listening: bool = attrs.field(default=True, init=False)
    _stay_until: float = attrs.field(default=0.0, init=False)
    _ticker: Timer | None = attrs.field(default=None, init=False)
    _measures: dict[str, Measure] = attrs.field(factory=dict, init=False)

    @property
    def me(self) -> str:
        return names.own(self.ctx)

    @property
    def follows(self) -> bool:
        """Whether it takes the stream from another channel of its own unit."""
        return any(map(self.post.is_local, self.kin.parents))

    def measure_named(self, name: str) -> Measure:
        """Latency stands in for a measure that this unit lacks."""
        name = name if name in self.known_measures else ""
        if name not in self._measures:
            self._measures[name] = self.known_measures.get(name, Latency)()
        return self._measures[name]

    def create(self, charter: Charter) -> None:
        self.kin.is_root = self.persists = True
        self.adopt(charter, None)
        self.kin.refresh()
        whose = "this unit" if charter.producer == self.ctx.address else charter.producer
        log, url = self.ctx.runtime.log, names.url(charter.root)
        log.info("created the channel %s: its producer is %s", url, whose)
        self.ctx.up(Joined())

    def adopt(self, charter: Charter, parent: str | None) -> bool:
        """Be in this channel, unless the unit is bound to the one that it replaces."""
        if charter == self.charter:
            return True
        if self.charter is not None and not self.kin.is_root:
            self.destroy(gone=True)
        if self.destroyed:
            return False
        for other in [each for each in self.kin.parents if each != parent]:
            self.kin.drop_parent(other, Leave(moved=True))
        self.charter = self.suitor.wanted = charter
        if charter.measure not in self.known_measures:
            self.ctx.runtime.log.warning(
                "%s has no measure `%s`, and uses latency", names.url(self.me), charter.measure
            )
        self._beat_every(charter.heartbeat)
        for emit in (self.ctx.up, self.ctx.down):
            emit(Entered(charter, self.kin.is_root, self.leaf))
        self.kin.tell_children(Accept(charter, self.kin.lineage))
        return True

    def destroy(self, *, gone: bool) -> None:
        """End the channel here and below. A persistent unit outlives a root that is `gone`."""
        if self.charter is None or self.destroyed or (gone and self.gone):
            return
        url, self.gone = names.url(self.charter.root), gone
        self.kin.tell_children(Destroy(gone))
        if gone:
            self.ctx.notify(RootGone(url))
            if self.persists and not self.kin.is_root:
                return
        self.destroyed = True
        why = "its root is gone" if gone else "its producer ended it"
        self.fail(ChannelDestroyed(f"the channel {url} was destroyed: {why}"))
        self.ctx.up(RefuseSends(CantDisseminate(f"the channel {url} was destroyed")))
        if gone:
            self.kin.drop_parents()
            self.kin.dismiss_children()

    def fail(self, error: LayerkitError) -> None:
        self._stop_seeking()
        self.ctx.up(Ended(error))

    def stats(self) -> dict[str, Any]:
        kin, charter = self.kin, self.charter
        ancestors = (*kin.lineage.path[-2::-1], *kin.lineage.others)
        state = {
            "state": self._state,
            "url": names.url(self.me),
            "parents": _units(kin.trusted),
            "children": _units(kin.units_below),
            "leaves": _units(key for key, child in kin.children.items() if child.leaf),
            "away": _units(kin.away),
            "ancestors": _units(ancestors),
            "known": _units(self.scout.known.nearest()),
            "depth": max(len(kin.lineage.path) - 1, 0),
            "distance": kin.lineage.distance,
        }
        if self.entrance is not None and self.entrance.join_time is not None:
            state["join_time"] = self.entrance.join_time
        if charter is not None:
            shown = attrs.asdict(charter) | {"root": names.url(charter.root)}
            shown["life"] = shown.pop("incarnation")  # Its released key.
            state["channel"] = shown
        return state

    @property
    def _state(self) -> str:
        if self.left or self.destroyed:
            return "destroyed" if self.destroyed else "left"
        if self.kin.is_root:
            return "root"
        if self.charter is None:
            return "outside"
        if not self.kin.lineage.rooted:
            return "cut off"
        return "entering" if self.entrance is not None and self.entrance.busy else "member"

    def _stop_seeking(self) -> None:
        if self.entrance is not None:
            self.entrance.stop()
        self.entrance = None
        self.suitor.withdraw_all()

    def _beat_every(self, period: float) -> None:
        if self._ticker is not None:
            self._ticker.cancel()
        self._ticker = self.ctx.every(period, self._beat)

    def _beat(self) -> None:
        self.kin.beat(listening=self._listening)
        self.post.tidy(self.kin.__contains__)
        for member, parent in list(self.kin.parents.items()) if self.destroyed else ():
            if parent.missed > LAST_MISSES:
                self.kin.drop_parent(member, Leave())
        if self.upkeep is not None:
            self.upkeep.top_up()
        self._leave_if_unwanted()

    def _kin_changed(self) -> None:
        if self.kin.lineage.rooted and not self.destroyed:
            self.gone = False
        if self.entrance is not None:
            self.entrance.review()
        self._leave_if_unwanted()

    def _leave_if_unwanted(self) -> None:
        wanted = self.kin.children or self.kin.away or self.ctx.now < self._stay_until
        if self.retired and not wanted and not self.left:
            self.left = True
            self._stop_seeking()
            self.kin.drop_parents()
            self.ctx.up(Idle())


def _units(members: Iterable[str]) -> list[str]:
    return [names.unit_of(member) for member in members]
