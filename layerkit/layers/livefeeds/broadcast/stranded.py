"""This node's own publications that members wanted, and that none of them is known to have."""

from __future__ import annotations

from collections import OrderedDict

from layerkit.kernel import Context
from layerkit.kernel.notices import Undelivered
from layerkit.toolkit import Alarm, BoundedMap
from layerkit.toolkit.history import OVERHEAD

from ..publication import Publication

#: Seconds for which one is kept, to be sent again when a member appears.
KEPT_FOR = 300.0
#: Recent publications whose first hops are counted.
MAX_COUNTED = 65536


class StrandedPublications:
    """Once any first hop has a publication, that node can repair the others. So a publication is
    stranded when all of its first hops have failed. It then counts against `close`, and is
    reported if it has to be given up."""

    def __init__(self, ctx: Context, capacity: int) -> None:
        self._ctx, self._capacity, self._expiry = ctx, capacity, Alarm(ctx)
        #: By number, the first hops that have not failed, where there were several.
        self._hops: BoundedMap[int, int] = BoundedMap(MAX_COUNTED)
        self._stranded: OrderedDict[int, Publication] = OrderedDict()
        self._size = 0

    def __len__(self) -> int:
        return len(self._stranded)

    def sent(self, publication: Publication, hops: int) -> None:
        """It has gone to so many first hops. With none, it is stranded."""
        if hops > 1:
            for number in publication.numbers:
                self._hops[number] = hops
        elif hops == 0:
            for each in publication.singles():
                self._strand(each)

    def failed(self, publication: Publication, replacements: int) -> None:
        """One first hop has not answered, and so many others have been tried in its place."""
        for each in publication.singles():
            self.sent(each, self._hops.pop(each.number, 1) - 1 + replacements)

    def take_all(self) -> list[Publication]:
        taken, self._stranded, self._size = self._stranded, OrderedDict(), 0
        return list(taken.values())

    def _strand(self, publication: Publication) -> None:
        if publication.number not in self._stranded:
            self._stranded[publication.number] = publication
            self._size += len(publication.body) + OVERHEAD
        self._give_up_oldest()

    def _give_up_oldest(self) -> None:
        count, too_old = 0, self._ctx.now - KEPT_FOR
        for oldest in self._stranded.values():
            if self._size <= self._capacity and oldest.sent_at > too_old:
                break
            self._size -= len(oldest.body) + OVERHEAD
            count += 1
        for _ in range(count):
            self._stranded.popitem(last=False)
        if count:
            self._ctx.drop(None, "unknown_fate", count)
            self._ctx.notify(Undelivered(None, 0, count, "no subscriber has answered"))
        if self._stranded:
            self._expiry.ensure(KEPT_FOR / 10, self._give_up_oldest)
