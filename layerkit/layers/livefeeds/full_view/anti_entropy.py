"""Makes views equal: by comparing vector stamps with members, and with nodes that were lost."""

from __future__ import annotations

from layerkit.kernel import Context
from layerkit.toolkit import Alarm, BoundedMap

from ..view import MemberView
from .batch_log import BatchLog
from .meter import UploadMeter
from .wire import VectorStamp, ViewRedirect, ViewRequest

#: Lost members that are remembered, and for how many seconds.
MAX_LOST, LOST_FOR = 16, 3600.0
#: Probes of lost members in a period: by the whole group, and by one member at most.
PROBES, MAX_PROBES = 8, 4
#: Comparisons in a row that show this node behind and bring it no batch, before it downloads.
MAX_FRUITLESS = 3
#: Seconds between downloads, and between comparisons with a node that is not in the view.
RETRY = 1.0


class AntiEntropy:
    """A stamp is answered with the batches that its sender lacks. If batches cannot make two views
    equal, the whole view is downloaded and merged. A lost member that answers a probe is handled in
    the same way, which is how a partition heals."""

    def __init__(
        self, ctx: Context, view: MemberView, meter: UploadMeter, *, compact: bool
    ) -> None:
        self._meter, self._compact = meter, compact
        self._ctx, self._view, self._retry = ctx, view, Alarm(ctx)
        self.contacts: list[str] = []
        #: When each was lost.
        self.lost: BoundedMap[str, float] = BoundedMap(MAX_LOST)
        self._turn = self._fruitless = 0
        self._downloaded_at = self._redirected_at = -RETRY

    def lose(self, name: str) -> None:
        self.lost.refresh(name, self._ctx.now)

    def replace_contacts(self, contacts: tuple[str, ...]) -> list[str]:
        """Returns a few to try now, since they may belong to a group that formed apart: of the new
        ones, or of them all if the list is the same, because then a name has moved."""
        before, self.contacts = set(self.contacts), list(contacts)
        skipped = () if before == set(contacts) else before
        away = [each for each in contacts if each not in skipped and each not in self._view.members]
        return away if len(away) <= MAX_PROBES else self._ctx.random.sample(away, MAX_PROBES)

    def batch_arrived(self) -> None:
        self._fruitless = 0

    def tick(self, log: BatchLog) -> None:
        """Send a stamp to one random member, and to this node's share of the lost ones."""
        ctx, view = self._ctx, self._view
        if members := view.sample(3, ctx):
            self.send_stamp(members[0], log)
        self.lost.retain(lambda time: ctx.now - time < LOST_FOR)
        away = [n for n in dict.fromkeys([*self.contacts, *self.lost]) if n not in view.members]
        share = int(PROBES / max(len(view.ring), 1) + ctx.random.random())
        for _ in range(min(share, MAX_PROBES, len(away))):
            self._turn += 1
            self.send_stamp(away[self._turn % len(away)], log)

    def follow_redirect(self, member: str, log: BatchLog) -> None:
        if member not in self._view.members and self._may_redirect():
            if self._view.complete:
                self.send_stamp(member, log)
            else:
                self.request_view(member)

    def pass_on_redirect(self, member: str, super_node: str) -> None:
        if self._may_redirect():
            self._ctx.down(ViewRedirect(member, to=super_node))

    def _may_redirect(self) -> bool:
        """The rate is limited, since nodes without a view may point at each other."""
        if self._ctx.now - self._redirected_at < RETRY / 10:
            return False
        self._redirected_at = self._ctx.now
        return True

    def compare(self, stamp: VectorStamp, log: BatchLog) -> None:
        ctx, view, peer = self._ctx, self._view, stamp.source or ""
        self._meter.hear(stamp.upload)
        ahead, batches = log.beyond(stamp.vector, ctx.now)
        for batch in batches:
            ctx.count("batches_served")
            self._meter.send(batch.copy_to(peer))
        behind, differs = log.is_behind(stamp.vector), stamp.checksum != view.checksum
        if not stamp.is_answer and (behind or differs):
            self.send_stamp(peer, log, is_answer=True)
        if not differs:
            self._fruitless = 0
            return
        self._fruitless += behind
        # Batches cannot help if the vectors are equal, or if nobody has the missing ones any more.
        if not (ahead or behind) or self._fruitless >= MAX_FRUITLESS:
            if ctx.now - self._downloaded_at >= RETRY:
                self._fruitless, self._downloaded_at = 0, ctx.now
                self.request_view(peer)
        elif behind and peer not in view.members:
            self._retry.set(RETRY, lambda: self.send_stamp(peer, log))

    def send_stamp(self, peer: str, log: BatchLog, *, is_answer: bool = False) -> None:
        if self._view.complete:
            vector = log.vector(self._ctx.now)
            stamp = VectorStamp(vector, self._view.checksum, is_answer, self._meter.rate, to=peer)
            self._ctx.down(stamp)

    def request_view(self, peer: str) -> None:
        self._ctx.down(ViewRequest(self._view.known_filters() if self._compact else None, to=peer))
