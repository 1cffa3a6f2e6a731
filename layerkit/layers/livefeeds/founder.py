"""Picks the node that starts a group, among nodes that each wait for another to let them in."""

from __future__ import annotations

from layerkit.kernel import Context
from layerkit.toolkit import BoundedMap

#: Waiting nodes that are remembered, and named in an answer.
MAX_WAITING = 32
#: Seconds for which a node defers to a lower one that does not wait for it, but may yet.
DEFERENCE = 10.0


class FounderElection:
    """A node that has never joined answers with the nodes that it waits for, and the asker goes on
    to ask those too. So each comes to wait for all that its contacts lead to.

    Nodes that wait for each other would wait for ever, and the one with the lowest address starts
    the group. A node that nobody waits for in return never does, since its contacts may be about
    to join a group that exists. If two are started all the same, anti-entropy merges them.
    """

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        #: For each node that is waiting too: whom for, and the round in which it said so.
        self._answers: BoundedMap[str, tuple[list[str], int]] = BoundedMap(MAX_WAITING)
        self._round = 0
        #: Since when it has been the lowest of those that wait for each other.
        self._lowest_since: float | None = None

    @property
    def waiting_for(self) -> list[str]:
        return list(self._answers)

    def note(self, peer: str, waiting_for: list[str] | None) -> None:
        """Take an answer. `waiting_for` is None from a node that has joined."""
        if waiting_for is None:
            self._answers.pop(peer, None)
        else:
            self._answers[peer] = waiting_for[:MAX_WAITING], self._round

    def end_round(self) -> bool:
        """Every node has been asked. Returns whether this one is to start the group."""
        me, now, answers = self._ctx.address, self._ctx.now, self._answers
        answers.retain(lambda answer: answer[1] == self._round)
        self._round += 1
        mutual = [peer for peer, (theirs, _) in answers.items() if me in theirs]
        if not mutual or min(mutual) < me:
            self._lowest_since = None
            return False
        if self._lowest_since is None:
            self._lowest_since = now
        lowest = min(min([peer, *theirs]) for peer, (theirs, _) in answers.items())
        return me <= lowest or now - self._lowest_since >= DEFERENCE
