"""Whom this node hears, and what they have told it."""

from __future__ import annotations

from collections.abc import Iterable

import attrs

from layerkit.kernel import Context
from layerkit.kernel.notices import Mismatch
from layerkit.toolkit import BoundedMap

from ..events import Allegiance, Member
from .wire import Heartbeat, Row, Settings

#: Heartbeats in one `timeout`, and between those to a node that is not heard.
TICKS, SEEK = 6, 4
#: Nodes that are heard at one time, and silent ones that are still sought.
MAX_PEERS, MAX_LOST = 256, 32
#: Ticks for which a member that keeps dropping out must be heard before it counts: the second
#: time, and at most. And the ticks after which its record is clean again.
FIRST_WAIT, LONGEST_WAIT, FORGIVEN = 2, 32, 240
#: What comes of each setting, if two nodes differ in it.
_OUTCOMES = {
    "timeout": "each waits for the other as long as the longer says",
    "window": "each acknowledges as often as the smaller needs",
    "max_members": "a view may be as large as the larger allows",
}


@attrs.define
class Peer:
    incarnation: int
    row: Row | None = None
    #: The version of that row, and the version of this node's that it has.
    version: int = 0
    has_version: int = 0
    paused: bool = False
    #: Whether a failure detector in the stack suspects it.
    is_suspected: bool = False
    #: Its settings; and how many of this node's ticks make one of its own, if its are longer.
    settings: Settings | None = None
    pace: float = 1
    #: Ticks and link failures since it was last heard.
    silence: int = 0
    link_failures: int = 0
    #: Ticks left before it counts as heard; what they are set to next time, and until which tick.
    wait: int = 0
    next_wait: int = 0
    forgiven_at: int = 0


class Connectivity:
    """Silence is counted in ticks, so a node that was itself frozen blames nobody for it."""

    def __init__(self, ctx: Context, own: Member, settings: Settings) -> None:
        self._ctx, self._own, self.settings = ctx, own, settings
        #: What the `primary` of each of this node's channels has declared.
        self.allegiances: dict[str, Allegiance] = {}
        self.peers: dict[str, Peer] = {}
        self._lost: BoundedMap[str, Peer] = BoundedMap(MAX_LOST)
        self.ticks = 0

    @property
    def heard(self) -> frozenset[Member]:
        """The nodes with which this one could share a view."""
        apart = {name for channel in self.allegiances for name in self.strangers(channel)}
        counted = (
            (name, each.incarnation)
            for name, each in self.peers.items()
            if not (each.wait or each.is_suspected or name in apart)
        )
        return frozenset([self._own, *counted])

    @property
    def smallest_window(self) -> int:
        theirs = (each.settings.window for each in self.peers.values() if each.settings)
        return min([self.settings.window, *theirs])

    def strangers(self, channel: str) -> dict[str, Allegiance]:
        """The peers that belong to another group than this node's `channel` does."""
        own = self.allegiances[channel]
        rows = ((name, each.row) for name, each in self.peers.items() if each.row is not None)
        return {name: e for name, row in rows for e in row.allegiances if own.is_stranger_to(e)}

    @property
    def rows(self) -> dict[Member, Row]:
        return {(name, e.incarnation): e.row for name, e in self.peers.items() if e.row is not None}

    def introduced(self) -> list[str]:
        """The nodes that others hear, and this one does not."""
        named = {name for row in self.rows.values() for name, _ in row.hears}
        return sorted(named - self.peers.keys() - {self._own[0]})[:MAX_PEERS]

    def sought(self, contacts: Iterable[str]) -> list[str]:
        return [each for each in dict.fromkeys([*contacts, *self._lost]) if each not in self.peers]

    def sign_of_life(self, name: str) -> None:
        if (peer := self.peers.get(name)) is not None:
            peer.silence = peer.link_failures = 0

    def heartbeat(self, event: Heartbeat) -> bool:
        """Returns whether there is anything new in it."""
        name = event.source or ""
        peer = self.peers.get(name)
        if is_new := peer is None or peer.incarnation != event.incarnation:
            if peer is None and len(self.peers) >= MAX_PEERS:
                self._ctx.drop(event, "too_many_peers")
                return False
            peer = self._lost.pop(name, None)
            if peer is None or peer.incarnation != event.incarnation:
                peer = Peer(event.incarnation)
            self.peers[name] = peer
        assert peer is not None
        peer.silence, peer.link_failures, peer.paused = 0, 0, event.paused
        peer.has_version = event.seen[1] if event.seen[0] == self._own[1] else 0
        if event.row is None or event.version <= peer.version:
            return is_new
        peer.row, peer.version = event.row, event.version
        if event.row.settings not in (None, peer.settings):
            self._compare_settings(name, peer, event.row)
        return True

    def judged(self, name: str, *, is_suspected: bool) -> None:
        """A failure detector's verdict holds until its next, or until the peer restarts."""
        if (peer := self.peers.get(name) or self._lost.get(name)) is not None:
            peer.is_suspected = is_suspected

    def link_failed(self, name: str) -> int:
        """Returns how often that has happened in a row. One link may break, but a peer that cannot
        be dialled again either is gone."""
        if (peer := self.peers.get(name)) is None:
            return 0
        peer.link_failures += 1
        if peer.link_failures > 1:
            self._lose(name)
        return peer.link_failures

    def said_goodbye(self, name: str, incarnation: int) -> None:
        if name in self.peers and self.peers[name].incarnation == incarnation:
            del self.peers[name]

    def dropped_out(self, member: Member) -> None:
        """It is no longer in the view. If that keeps happening, it waits ever longer to return."""
        peer = self.peers.get(member[0]) or self._lost.get(member[0])
        if peer is not None and peer.incarnation == member[1]:
            peer.wait = peer.next_wait if self.ticks < peer.forgiven_at else 0
            peer.next_wait = min(max(2 * peer.wait, FIRST_WAIT), LONGEST_WAIT)
            peer.forgiven_at = self.ticks + FORGIVEN

    def tick(self) -> None:
        self.ticks += 1
        for name, peer in list(self.peers.items()):
            peer.silence += 1
            if peer.silence > TICKS * peer.pace:
                self._lose(name)
            elif peer.wait and peer.silence <= 2 * peer.pace:
                peer.wait -= 1

    def _compare_settings(self, name: str, peer: Peer, row: Row) -> None:
        assert row.settings is not None
        peer.settings, peer.pace = (
            row.settings,
            max(row.settings.timeout / self.settings.timeout, 1),
        )
        for key, outcome in _OUTCOMES.items():
            if (theirs := getattr(row.settings, key)) != (ours := getattr(self.settings, key)):
                detail = f"its `group.{key}` is {theirs}, and this node's is {ours}; {outcome}"
                self._ctx.notify(Mismatch(name, detail))

    def _lose(self, name: str) -> None:
        peer = self.peers.pop(name)
        peer.row, peer.version = None, 0
        self._lost.refresh(name, peer)
