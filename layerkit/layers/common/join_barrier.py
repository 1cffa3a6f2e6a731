"""Joining, for a stack whose peers are simply its links."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sized

from layerkit.events import Blocked, Flush, Joined, Writable
from layerkit.kernel import Context, Sendable
from layerkit.kernel.notices import Undelivered
from layerkit.toolkit import Alarm, Backoff, Watermark

from .prejoin import PreJoinQueue

#: Seconds for which a contact that neither answers nor refuses holds up the others.
GRACE = 2.0
#: Seconds between reports of the messages that missed a contact: at first, and at most.
FIRST_REPORT, LAST_REPORT = 1.0, 60.0


class JoinBarrier:
    """Says `Joined` once a peer knows this node and each contact has been tried, and holds messages
    for "every peer" until then, or whenever there is no peer. Such a message is also owed to a
    contact that is being redialled, so those that go without it are reported."""

    def __init__(
        self,
        ctx: Context,
        links: Sized,
        send: Callable[[Sendable], object],
        is_linked: Callable[[str], bool],
    ) -> None:
        self._ctx, self._links, self._send, self._is_linked = ctx, links, send, is_linked
        #: None until `join`, which never comes if a layer above keeps the membership.
        self.contacts: tuple[str, ...] | None = None
        self.untried: set[str] = set()
        self._joining = self._confirmed = False
        self._mark = Watermark()
        self.prejoin = PreJoinQueue(ctx)
        #: The contacts that have no link now, and how many messages each has missed unreported.
        self.absent: list[str] = []
        self._missed: Counter[str] = Counter()
        self._report_due, self._report_pause = Alarm(ctx), Backoff(FIRST_REPORT, LAST_REPORT)

    @property
    def reaching(self) -> bool:
        """Whether a message for every peer can go now."""
        return bool(self._links) and not self.untried

    def join(self, contacts: tuple[str, ...]) -> None:
        self.contacts = contacts
        if not contacts:
            self._ctx.up(Joined())
            return
        self._joining = True
        self._await(contacts)
        self.tried(())  # They may all have found this node first.

    def _await(self, contacts: Iterable[str]) -> None:
        unlinked = [each for each in contacts if not self._is_linked(each)]
        self.untried.update(unlinked)
        self._ctx.after(GRACE, lambda: self.tried(unlinked))

    def replace(
        self,
        contacts: tuple[str, ...],
        connect: Callable[[str], object],
        disconnect: Callable[[str], object],
    ) -> None:
        """Act on `ContactsChanged`."""
        if (before := self.contacts) is None:
            return
        self.contacts = contacts
        removed = [each for each in before if each not in contacts]
        for contact in removed:  # First, since a name may give way to its own peer's address.
            disconnect(contact)
            del self._missed[contact]
        if self._joining:
            self._await(each for each in contacts if each not in before)
        for contact in contacts:
            connect(contact)
        if self._joining and not contacts:
            self._joining = False
            self._ctx.up(Joined())
        self.tried(removed)

    def confirm(self, names: Iterable[str]) -> None:
        """The peer with these names has shown that it knows this channel."""
        self._confirmed = True
        self.tried(names)

    def tried(self, names: Iterable[str]) -> None:
        """The links have changed, and these contacts need not be waited for."""
        self.untried.difference_update(names)
        self.absent = [each for each in self.contacts or () if not self._is_linked(each)]
        if not self.absent:
            self._report_missed()
            self._report_pause.reset()
        if not self.reaching:
            return
        if self._joining and self._confirmed:
            self._joining = False
            self._ctx.up(Joined())
        self.prejoin.release(self._send, lambda: self.reaching)
        if not self.prejoin.full and self._mark.set(False):
            self._ctx.up(Writable(None))

    def holds(self, event: Sendable) -> bool:
        """Hold the event if it cannot go yet, and say whether it was held.

        An event for one peer is held only behind events for all, so as not to overtake them. The
        caller should make its link meanwhile.
        """
        if self.reaching or event.is_control or not (self.prejoin or event.to is None):
            return False
        self.prejoin.hold(event)
        if self.prejoin.full and self._mark.set(True):
            self._ctx.up(Blocked(None))
        return True

    def passed_over(self, event: Sendable) -> None:
        """An event for all is going out while some contacts are `absent`."""
        if event.is_message:
            self._missed.update(self.absent)
            if not self._report_due.is_set:
                self._report_due.set(self._report_pause.next(), self._report_missed)

    def flush(self, event: Flush) -> None:
        self.prejoin.report(event)
        self._report_missed()

    def close(self) -> None:
        self.prejoin.discard()
        self._report_missed()

    def _report_missed(self) -> None:
        self._report_due.cancel()
        for contact, count in self._missed.items():
            self._ctx.drop(None, "contact_absent", count)
            self._ctx.notify(Undelivered(contact, count, 0, "this contact has no link"))
        self._missed.clear()
