"""How a group begins, which the dissertation leaves to an operator (4.4).

Nobody founds a group while a contact has yet to answer, or while any peer knows a group. Each empty
directory backs one founder, the lowest id that it sees. It keeps to that choice for as long as the
founder is linked and still stands, so two founders do not count the same backer. A founder with
enough backers writes the first entry, which names them as the voters, and leads the first term.
"""

from __future__ import annotations

from .directory import first_term, new_id
from .log import Configuration, Entry, Kind
from .server import Role, Server


class Founding:
    def __init__(self, server: Server) -> None:
        self._server = server
        #: How many directories are to vote.
        self.size = 0
        #: The directory that this one backs.
        self.founder: str | None = None
        #: The addresses that may yet show a group. None until the contacts are known.
        self.awaited: tuple[str, ...] | None = None

    def review(self) -> bool:
        """Choose a founder, and found the group if that is this directory. Says whether it did."""
        server = self._server
        if server.group is not None or server.directory is None or self._group_exists():
            self.founder = None
            return False
        empty = {each.directory: each for each in server.peers.values() if each.directory}
        empty = {name: each for name, each in empty.items() if each.size == self.size}
        if self.founder not in empty or empty[self.founder].founder != self.founder:
            standing = [name for name, each in empty.items() if each.founder == name]
            self.founder = min([server.directory, *standing])
        backers = sorted(name for name, each in empty.items() if each.founder == server.directory)
        if self.founder != server.directory or len(backers) + 1 < self.size:
            return False
        if self.awaited != () or server.is_leaving:
            return False
        self._found((server.directory, *backers[: self.size - 1]))
        return True

    def _group_exists(self) -> bool:
        return any(each.group for each in self._server.peers.values())

    def _found(self, voters: tuple[str, ...]) -> None:
        def saved() -> None:
            if server.role is Role.CANDIDATE and server.term == term:
                server.become(Role.LEADER, server.ctx.address)

        server, term = self._server, first_term(self._server.ctx)
        server.group, self.founder = new_id(server.ctx), None
        server.term, server.voted_for = term, server.directory
        # One write, since a group with no first entry would have no voters.
        time, data = server.ctx.wall_time, Configuration(voters, self.size).encode()
        server.log.remember([Entry(term, time, Kind.CONFIGURATION, data)])
        server.save(then=saved, more={("log", 1): [term, time, int(Kind.CONFIGURATION), data]})
        server.become(Role.CANDIDATE)

    def obstacle(self) -> str:
        """Why this process has no group yet."""
        server = self._server
        if self._group_exists():
            return "its peers know a group, but no leader of that group has been heard"
        if self.awaited != ():
            return f"no answer yet from {', '.join(self.awaited or ['the sources of contacts'])}"
        holders = [each for each in server.peers.values() if each.directory]
        if sizes := {each.size for each in holders} - {self.size}:
            return f"`raft.voters` is {self.size} here and {min(sizes)} on a peer: make them equal"
        count = len(holders) + (server.directory is not None)
        return f"a new group needs {self.size} empty directories, and {count} have met"
