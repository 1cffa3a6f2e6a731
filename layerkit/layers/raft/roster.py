"""Who the linked processes are: their groups and directories, as their `Status` events say."""

from __future__ import annotations

from layerkit.notices import Refused
from layerkit.toolkit import new_incarnation

from .founding import Founding
from .server import Server
from .wire import Status


class Roster:
    def __init__(self, server: Server, founding: Founding) -> None:
        self._server, self._founding, self._ctx = server, founding, server.ctx
        self.incarnation, self.meta = new_incarnation(server.ctx), b"\x80"
        #: The last status of each linked peer, or None until it has sent one.
        self.links: dict[str, Status | None] = {}
        #: The peers that are turned away, each with the reason.
        self.refused: dict[str, str] = {}
        #: True while this process waits for the first sync of a directory that it has claimed.
        self.is_silent = False
        #: The status that each peer was last sent.
        self._told: dict[str, Status] = {}

    def unlink(self, peer: str) -> None:
        for table in (self.links, self.refused, self._told):
            table.pop(peer, None)

    def announce(self) -> None:
        """Send this process's status to each peer that lacks it."""
        server, founding = self._server, self._founding
        status = Status(
            self.incarnation,
            self.meta,
            server.group,
            server.directory,
            founding.size,
            founding.founder,
            server.settings.observer,
        )
        for peer in () if self.is_silent else self.links:
            if self._told.get(peer) != status:
                self._told[peer] = status
                self._ctx.down(status.copy_to(peer))

    def admitted(self) -> dict[str, Status]:
        """The peers with which this process may speak Raft. Each other one draws a notice."""
        admitted = {}
        for peer, status in self.links.items():
            if status is None:
                continue
            if (reason := self._objection(status)) is None:
                self.refused.pop(peer, None)
                admitted[peer] = status
            elif self.refused.get(peer) != reason:
                self.refused[peer] = reason
                self._ctx.notify(Refused(peer, reason))
        return admitted

    def _objection(self, status: Status) -> str | None:
        server = self._server
        if None not in (server.group, status.group) and status.group != server.group:
            return (
                f"it belongs to the group {status.group}, and this member to {server.group}. Two "
                "groups never merge: correct `join`, or move away the directory that is foreign"
            )
        if status.directory is not None and status.directory == server.directory:
            return (
                f"it also claims the directory {status.directory}. If it is still running, one "
                "directory is a copy of the other: stop that process, and move the copy away"
            )
        return None
