"""How a node's subscription comes to be held by others, and stays so."""

from __future__ import annotations

import hashlib
import heapq
import zlib
from collections.abc import Iterable
from typing import TYPE_CHECKING

from layerkit.kernel import Context
from layerkit.layers.common.events import Subscribed
from layerkit.layers.common.filters import NOTHING, Filter
from layerkit.toolkit import Alarm
from layerkit.toolkit.timers import every_staggered

from .events import Interest

if TYPE_CHECKING:
    from .layer import WalkPubSub

#: Refreshes that a subscription outlasts.
LIVES = 3.5
#: Seconds between sends to holders that have not confirmed, and for which the rest are waited
#: for once one has.
RESEND, GRACE = 1.5, 0.5
#: Seconds for which changes of the views are gathered before holders are chosen again.
SETTLE = 3.0
#: Hops that a subscription makes, whatever it asks for.
MAX_TTL = 8


def mark(member: str, salt: int) -> int:
    """Stands for an address in a header, in four bytes."""
    return zlib.crc32(member.encode(), salt & 0xFFFFFFFF)


def draw(members: Iterable[str], count: int, seed: str) -> list[str]:
    """A uniform choice that stays the same for one seed while the members do, and changes
    little when they change. So a refresh retraces its walks, and informs no more nodes."""

    def score(member: str) -> bytes:
        return hashlib.blake2s(f"{seed}/{member}".encode(), digest_size=8).digest()

    return heapq.nsmallest(count, members, key=score)


class Spread:
    def __init__(self, ctx: Context, options: WalkPubSub, incarnation: int) -> None:
        self._ctx, self._options, self._incarnation = ctx, options, incarnation
        self.filter: Filter = NOTHING
        #: The nodes to which it was last sent.
        self.holders: dict[str, None] = {}
        self._version = 0
        #: The `Subscribe` that awaits its answer, the first version with its filter, and the
        #: holders that have yet to confirm that.
        self._serial: int | None = None
        self._since = 0
        self._unconfirmed: dict[str, None] = {}
        self._in_grace = False
        self._waiting, self._settling = Alarm(ctx), Alarm(ctx)
        every_staggered(ctx, options.refresh, self._refresh)

    def subscribe(self, wanted: Filter, serial: int) -> None:
        self.filter, self._serial, self._since = wanted, serial, self._version + 1
        self._in_grace = False
        self._wait(0)  # Several calls in a row make one announcement.

    def joined(self) -> None:
        if self._serial is not None:
            self._wait(0)

    def views_changed(self) -> None:
        if self.filter == NOTHING or self._serial is not None:
            return
        if len(self.holders) < (self._options.fanout if self._options.spread == "walk" else 1):
            self._ctx.soon(self._follow_views)
        elif not self._settling.is_set:
            self._settling.set(SETTLE, self._follow_views)

    def confirmed(self, holder: str, version: int) -> None:
        if self._serial is None or not self._since <= version <= self._version:
            return
        self._unconfirmed.pop(holder, None)
        if not self._unconfirmed:
            self._done()
        elif not self._in_grace:
            self._in_grace = True
            self._wait(GRACE)

    def withdraw(self) -> None:
        self.filter = NOTHING
        self._announce(everyone=True)

    def correct(self, holder: str) -> None:
        """Tell one node, whose table is out of date."""
        self._ctx.down(self._interest(self.filter, 0).copy_to(holder))

    def pass_on(self, interest: Interest) -> None:
        if interest.ttl <= 0:
            return
        options, home = self._options, self._ctx.address
        informed, barred = set(interest.informed), (interest.subscriber, interest.source)
        pool = options.active if options.spread == "flood" else options.members()
        onward = [
            e for e in pool if e not in barred and mark(e, interest.incarnation) not in informed
        ]
        if options.spread == "walk":
            onward = draw(onward, 1, f"{interest.incarnation}/{home}")
        interest.ttl, interest.confirm = min(interest.ttl, MAX_TTL) - 1, False
        interest.informed = interest.informed if interest.ttl else ()
        for member in onward:
            self._ctx.down(interest.copy_to(member))

    def _wait(self, seconds: float) -> None:
        self._waiting.set(seconds, self._insist)

    def _insist(self) -> None:
        if self._in_grace:
            self._done()
        elif self._options.joined:
            self._announce(everyone=True, confirm=True)
            self._unconfirmed = dict(self.holders)
            if self.holders:
                self._wait(RESEND)
            else:
                self._done()

    def _done(self) -> None:
        assert self._serial is not None
        self._waiting.cancel()
        self._ctx.up(Subscribed(self._serial))
        self._serial, self._unconfirmed = None, {}
        self.views_changed()

    def _refresh(self) -> None:
        if self.filter != NOTHING and self._serial is None:
            self._announce(everyone=True)

    def _follow_views(self) -> None:
        self._settling.cancel()
        if self._serial is None:
            self._announce(everyone=False)

    def _announce(self, *, everyone: bool, confirm: bool = False) -> None:
        """Choose the holders. Tell the new ones or all of them, and those no longer chosen."""
        options, before = self._options, self.holders
        if self.filter == NOTHING:
            chosen = []
        elif options.spread == "flood":
            chosen = list(options.active)
        else:
            chosen = draw(options.members(), options.fanout, str(self._incarnation))
        self.holders = dict.fromkeys(chosen)
        told = [each for each in chosen if everyone or each not in before]
        dropped = [each for each in before if each not in self.holders]
        if options.spread == "flood" and chosen:
            dropped = []  # What a former neighbour passed on may be all that some nodes have.
        self._version += bool(told or dropped)
        for holders, wanted in ((dropped, NOTHING), (told, self.filter)):
            interest = self._interest(wanted, options.horizon - 1)
            interest.confirm = confirm and wanted != NOTHING
            for holder in holders:
                self._ctx.down(interest.copy_to(holder))

    def _interest(self, wanted: Filter, ttl: int) -> Interest:
        text = None if wanted == NOTHING else wanted.text
        informed = tuple(mark(each, self._incarnation) for each in self.holders) if ttl else ()
        identity = self._ctx.address, self._incarnation, self._version
        return Interest(*identity, text, ttl, LIVES * self._options.refresh, informed)
