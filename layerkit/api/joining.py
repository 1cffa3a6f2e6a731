"""How a channel joins its group, and which peers it has."""

from __future__ import annotations

import enum
from collections.abc import Callable

from layerkit import events
from layerkit.discovery.contacts import ContactList
from layerkit.discovery.entries import Contact
from layerkit.kernel import Event, Layer
from layerkit.kernel.bound_channel import Place
from layerkit.kernel.notices import NotJoined
from layerkit.layers.common.groups import join_is_answered

#: Seconds before the first `NotJoined`, and between later ones.
FIRST_REMINDER, REMINDER = 2.0, 30.0


class Phase(enum.Enum):
    #: The sources of contacts have not answered yet, so `Join` has not been sent.
    SEARCHING = enum.auto()
    #: It waits for a layer's `Joined`.
    JOINING = enum.auto()
    JOINED = enum.auto()
    ENDED = enum.auto()


class Joining:
    def __init__(self, ctx: Place) -> None:
        self._ctx = ctx
        self.phase = Phase.SEARCHING
        #: The wall time at which it last had to join again, as it does outside a primary view.
        self.stopped_at: float | None = None
        self._was_admitted = False
        self.peers: dict[str, None] = {}
        #: The peers are those of the highest layer that names any, by a view or by its links.
        naming = (e for e in ctx.layers_below if {events.ViewChange, events.LinkUp} & {*e.provides})
        self._named_by: tuple[type[Event], ...] = next(naming, Layer).provides
        #: What `NotJoined` says that the channel is trying.
        self._trying: tuple[str, ...] = ()
        self._contacts: ContactList | None = None

    def open(self, given: tuple[Contact, ...], on_join: Callable[[], object]) -> None:
        """Look for contacts. `on_join()` is called once `Join` has been sent."""

        def begin() -> None:
            current = self._trying = ctx.bound.contacts = contacts.current
            self._enter(Phase.JOINING if current and join_is_answered(ctx) else Phase.JOINED)
            ctx.down(events.Join(current))
            on_join()

        def changed() -> None:
            self._trying = ctx.bound.contacts = contacts.current
            ctx.down(events.ContactsChanged(contacts.current))

        ctx = self._ctx
        contacts = self._contacts = ContactList(ctx, given, self.peers, begin, changed)
        self._trying = contacts.described
        ctx.down(events.Seeking(contacts.described))
        contacts.open()
        if self.phase is not Phase.JOINED:
            ctx.after(FIRST_REMINDER, self._remind)

    def close(self) -> None:
        if self._contacts is not None:
            self._contacts.close()

    def handle(self, event: Event) -> list[str]:
        """Take in an event about joining or peers, and return the peers that have gone."""
        match event:
            case events.Joining():
                self._trying = event.contacts
                self._enter(Phase.JOINING)
            case events.Joined():
                self._was_admitted = True
                self._enter(Phase.JOINED)
            case events.ReachedSelf() if self._contacts is not None:
                self._contacts.reached_self(event.name)
            case events.ViewChange():
                if events.ViewChange in self._named_by or events.LinkUp not in self._named_by:
                    return self._change_peers(event.added, event.removed)
            case events.LinkUp() if events.ViewChange not in self._named_by:
                self.peers.pop(event.peer, None)
                self.peers[event.peer] = None
            case events.LinkDown() if events.ViewChange not in self._named_by:
                return self._change_peers((), (event.peer,))
        return []

    def end(self) -> None:
        if self.phase is not Phase.JOINED:
            self.phase = Phase.ENDED

    def _enter(self, phase: Phase) -> None:
        if self.phase is Phase.JOINED and phase is Phase.JOINING and self._was_admitted:
            self.stopped_at = self._ctx.wall_time
        if self.phase is not Phase.ENDED:
            self.phase = phase

    def _remind(self) -> None:
        if self.phase in (Phase.SEARCHING, Phase.JOINING) and self._trying:
            self._ctx.notify(NotJoined(self._trying))
            self._ctx.after(REMINDER, self._remind)

    def _change_peers(self, added: tuple[str, ...], removed: tuple[str, ...]) -> list[str]:
        gone = [peer for peer in removed if peer in self.peers and peer not in added]
        for peer in removed:
            self.peers.pop(peer, None)
        self.peers.update(dict.fromkeys(added))
        if gone and self._contacts is not None:
            self._contacts.peers_gone(gone)
        return gone
