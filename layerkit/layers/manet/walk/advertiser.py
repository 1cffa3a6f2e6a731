"""Advertises this node's subscription to the members that are to hold it, and refreshes it."""

from __future__ import annotations

import hashlib
import heapq
from collections.abc import Iterable
from typing import NamedTuple

from layerkit.events import Subscribed
from layerkit.filters import NOTHING, Filter
from layerkit.kernel import Context
from layerkit.toolkit import Alarm, BoundedMap
from layerkit.toolkit.timers import every_staggered

from .members import OverlayMembers
from .wire import MAX_TTL, STEADY, Advertisement, short_hash

#: How long a subscription is held, in periods of refresh.
LIFETIME = 3.5
#: Seconds between retransmissions until a holder acknowledges a new filter. Seconds for which the
#: others' acks are awaited after the latest one: while over a quarter are missing, and after.
RESEND, LONG_GRACE, GRACE = 1.5, 2.0, 0.5
#: With `spread: flood` and fewer first holders than this, a new neighbour is told at once.
FEW_HOLDERS = 3
#: Seconds for which changes of the views are gathered before holders are chosen again.
SETTLE = 3.0
#: Publishers whose streams to this node are remembered.
MAX_PUBLISHERS = 64
#: Periods of refresh that make one, while a stream shows that the subscription is being found.
STRETCH = 6
#: Seconds between calls to a publisher that has fallen silent, and for which they go on.
CALL, CALLING = 3.0, 120.0


class SpreadSettings(NamedTuple):
    """The layer's parameters of the same names. `floods` stands for `spread: flood`."""

    floods: bool
    fanout: int
    horizon: int
    refresh: float


def draw(members: Iterable[str], count: int, seed: str) -> list[str]:
    """Choose `count` members by rendezvous hashing: uniformly, but alike for the same seed, and
    almost alike if a few members change. So a refresh retraces its walks, and adds no holders."""

    def score(member: str) -> bytes:
        return hashlib.blake2s(f"{seed}/{member}".encode(), digest_size=8).digest()

    return heapq.nsmallest(count, members, key=score)


class Advertiser:
    """Chooses the first holders of this node's filter, and passes on other nodes' advertisements.

    A new filter is resent until a holder acknowledges it. `Subscribed` goes up once all have done
    so, or their acks have stopped coming. From then on it is refreshed without acks, and the
    holders are chosen again when the views change.

    A publisher forgets a subscriber that it cannot reach. So when a stream falls silent, this
    node calls its publisher until that answers. If this node is the one that was cut off, its
    route requests flood only its own side of the partition.
    """

    def __init__(
        self, ctx: Context, incarnation: int, members: OverlayMembers, settings: SpreadSettings
    ) -> None:
        self._ctx, self._incarnation = ctx, incarnation
        self._members, self._settings = members, settings
        self.filter: Filter = NOTHING
        #: The members to which this node last sent its filter.
        self.holders: dict[str, None] = {}
        #: The publishers that send their streams here, and when each last did.
        self._publishers: BoundedMap[str, float] = BoundedMap(MAX_PUBLISHERS)
        #: The publishers that have answered a call since they last sent.
        self._answered: set[str] = set()
        self._calling = Alarm(ctx)
        #: The periods of refresh between two advertisements, and those that have passed.
        self._stretch, self._periods = 1, 0
        self._subscribed_at = ctx.now
        self._version = 0
        #: The serial of the `Subscribe` that awaits its answer, the first version that has its
        #: filter, and the holders that have yet to acknowledge that.
        self._serial: int | None = None
        self._since = 0
        self._unconfirmed: dict[str, None] = {}
        self._in_grace = False
        self._retry, self._settling = Alarm(ctx), Alarm(ctx)
        every_staggered(ctx, settings.refresh, self._refresh)

    def subscribe(self, wanted: Filter, serial: int) -> None:
        self.filter, self._serial, self._since = wanted, serial, self._version + 1
        self._in_grace, self._subscribed_at = False, self._ctx.now
        self._retry.set(0, self._await_acks)  # Several calls in a row make one advertisement.

    def joined(self) -> None:
        if self._serial is not None:
            self._retry.set(0, self._await_acks)

    def views_changed(self) -> None:
        if self.filter == NOTHING or self._serial is not None:
            return
        if len(self.holders) < (FEW_HOLDERS if self._settings.floods else self._settings.fanout):
            self._ctx.soon(self._follow_views)
        else:
            self._settling.ensure(SETTLE, self._follow_views)

    def confirmed(self, holder: str, version: int) -> None:
        if holder in self._publishers:
            self._answered.add(holder)
        if self._serial is None or not self._since <= version <= self._version:
            return
        self._unconfirmed.pop(holder, None)
        if not self._unconfirmed:
            self._done()
        else:
            self._in_grace, many_missing = True, 4 * len(self._unconfirmed) > len(self.holders)
            self._retry.set(LONG_GRACE if many_missing else GRACE, self._await_acks)

    def withdraw(self) -> None:
        self.filter = NOTHING
        self._advertise(everyone=True)
        self._version += 1
        for publisher in self._publishers:
            self.correct(publisher)

    def streamed_by(self, publisher: str) -> None:
        self._publishers.refresh(publisher, self._ctx.now)
        self._answered.discard(publisher)
        self._calling.ensure(CALL, self._call_silent)

    def _call_silent(self) -> None:
        now = self._ctx.now
        self._publishers.retain(lambda heard_at: now - heard_at < CALLING)
        self._answered.intersection_update(self._publishers)
        for publisher, heard_at in self._publishers.items():
            if now - heard_at > STEADY and publisher not in self._answered:
                call = self._advertisement(self.filter, 0)
                call.confirm = True
                self._ctx.count("calls")
                self._ctx.down(call.copy_to(publisher))
        if self._publishers:
            self._calling.set(CALL, self._call_silent)

    def correct(self, holder: str) -> None:
        """Send the present filter to one holder whose table is out of date."""
        self._ctx.down(self._advertisement(self.filter, 0).copy_to(holder))

    def pass_on(self, advert: Advertisement) -> None:
        if advert.ttl <= 0:
            return
        members, floods, salt = self._members, self._settings.floods, advert.incarnation
        informed, barred = set(advert.informed), (advert.subscriber, advert.source)
        pool = members.active if floods else members.all()
        onward = [e for e in pool if e not in barred and short_hash(e, salt) not in informed]
        if not floods:
            onward = draw(onward, 1, f"{salt}/{self._ctx.address}")
        advert.ttl, advert.confirm = min(advert.ttl, MAX_TTL) - 1, False
        advert.informed = advert.informed if advert.ttl else ()
        for member in onward:
            self._ctx.down(advert.copy_to(member))

    def _await_acks(self) -> None:
        """Send the new filter, or send it again. If the grace has run out, stop waiting."""
        if self._in_grace:
            self._done()
        elif self._members.joined:
            self._advertise(everyone=True, confirm=True)
            self._unconfirmed = dict(self.holders)
            if self.holders:
                self._retry.set(RESEND, self._await_acks)
            else:
                self._done()

    def _done(self) -> None:
        assert self._serial is not None
        self._retry.cancel()
        self._ctx.up(Subscribed(self._serial))
        self._serial, self._unconfirmed = None, {}
        self.views_changed()

    def _refresh(self) -> None:
        self._periods += 1
        if self.filter != NOTHING and self._serial is None and self._periods >= self._stretch:
            is_streamed = any(self._ctx.now - at < STEADY for at in self._publishers.values())
            self._stretch, self._periods = STRETCH if is_streamed else 1, 0
            self._advertise(everyone=True)

    def _follow_views(self) -> None:
        self._settling.cancel()
        if self._serial is None:
            self._advertise(everyone=False)

    def _advertise(self, *, everyone: bool, confirm: bool = False) -> None:
        """Choose the first holders. Send the filter to the new ones, or to `everyone`, and withdraw
        it from those that are no longer chosen."""
        settings, before = self._settings, self.holders
        if self.filter == NOTHING:
            chosen = []
        elif settings.floods:
            chosen = list(self._members.active)
        else:
            chosen = draw(self._members.all(), settings.fanout, str(self._incarnation))
        self.holders = dict.fromkeys(chosen)
        told = [each for each in chosen if everyone or each not in before]
        dropped = [each for each in before if each not in self.holders]
        if settings.floods and chosen:
            dropped = []  # A withdrawal would spread to nodes that have no other copy.
        self._version += bool(told or dropped)
        for holders, wanted in ((dropped, NOTHING), (told, self.filter)):
            advert = self._advertisement(wanted, settings.horizon - 1)
            advert.confirm = confirm and wanted != NOTHING
            for holder in holders:
                self._ctx.down(advert.copy_to(holder))

    def _advertisement(self, wanted: Filter, ttl: int) -> Advertisement:
        text = None if wanted == NOTHING else wanted.text
        holders = self.holders if ttl else {}
        informed = tuple(short_hash(each, self._incarnation) for each in holders)
        identity = self._ctx.address, self._incarnation, self._version
        lifetime = LIFETIME * self._settings.refresh * self._stretch
        age = self._ctx.now - self._subscribed_at
        return Advertisement(*identity, text, ttl, lifetime, informed, age=age, reads_bundles=True)
