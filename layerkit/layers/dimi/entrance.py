"""Gets a unit into its channel, and back in when it has lost its parents."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

from layerkit.toolkit import Alarm

from . import names
from .errors import CantEnterChannel, CantFindChannel, CantFindDisseminationUnit, DimiError
from .events import Locate
from .scout import Sighting, Silence
from .search import Search

if TYPE_CHECKING:
    from .tree import Tree

#: Seconds before the second attempt, and the most that doubling makes of them.
FIRST_PAUSE, LONGEST_PAUSE = 0.1, 2.0
#: Seconds for which a first contact may be silent. The transport's own verdict, which tells a
#: missing unit from a missing channel, should come before.
CONTACT_TIMEOUT = 12.0
#: The nearest known members that an orphan turns to, besides its grandparent and the root.
NEAREST = 3
#: Contacts beyond which one that the unit is referred to replaces the last.
MAX_CONTACTS = 64


class Entrance:
    def __init__(self, tree: Tree, contacts: tuple[str, ...]) -> None:
        self._tree, self._ctx, self._suitor = tree, tree.ctx, tree.suitor
        self.contacts = contacts
        #: Seconds from the start until the first search ended.
        self.join_time: float | None = None
        self.busy = False
        self._opened = self._since = tree.ctx.now
        self._attempt = self._unanswered = 0
        self._pause = FIRST_PAUSE
        self._alarm = Alarm(tree.ctx)
        self._search: Search | None = None
        self._located_from: Sighting | None = None
        self._failure: DimiError | None = None
        self._ancestors: tuple[str, ...] = ()
        self._root_heard = 0.0

    def review(self) -> None:
        """The unit's parents may have changed."""
        kin = self._tree.kin
        if kin.trusted:
            self._ancestors, self._root_heard = kin.lineage.path, self._ctx.now
        elif not self.busy:
            self.busy, self._pause = True, FIRST_PAUSE
            self._since = self._root_heard = self._ctx.now
            self._alarm.set(0, self._approach)

    def stop(self) -> None:
        self._attempt += 1
        self.busy = False
        self._located_from = None
        self._alarm.cancel()
        if self._search is not None:
            self._search.cancel()
        self._search = None

    def located(self, members: tuple[str, ...]) -> None:
        if self._search is not None and (start := self._located_from) is not None:
            self._located_from = None
            self._search.start(start, members)

    def _approach(self) -> None:
        """Ask the members at which a search could begin. The first of use to answer is it."""
        tree = self._tree
        if tree.kin.trusted:
            self._ended(True)
            return
        self.stop()
        self.busy, self._failure = True, None
        if (sibling := self._sibling(self.contacts)) is not None:
            self._follow(sibling)
            return
        asked = [(member, "") for member in self._starts()]
        asked += [
            (names.cell_of(member), names.name_of(member))
            for member, _ in asked
            if member in self.contacts and names.is_member(names.name_of(member))
        ]
        self._unanswered = len(asked)
        patient = tree.charter is None and not tree.persists
        timeout = max(CONTACT_TIMEOUT, tree.timeout) if patient else tree.timeout
        for member, about in asked:
            done = functools.partial(self._answered, self._attempt, member)
            tree.scout.ask(member, timeout, done, about)

    def _starts(self) -> list[str]:
        tree = self._tree
        if tree.charter is None:
            return list(self.contacts)
        starts = [tree.charter.root, *self.contacts]
        if tree.entry == "member":
            starts += [*tree.scout.known.nearest()[:NEAREST], *self._ancestors[-3:-2]]
        return list(dict.fromkeys(starts))

    def _answered(self, attempt: int, asked: str, answer: Sighting | Silence) -> None:
        if attempt != self._attempt:
            return
        self._unanswered -= 1
        root = answer.info.refer if isinstance(answer, Sighting) else None
        if root and root not in self.contacts and names.is_member(root) and self._search is None:
            self.contacts = (*self.contacts[:MAX_CONTACTS], root)
            self._approach()
            return
        self._weigh(asked, answer)
        if attempt != self._attempt or self._search is not None:
            return
        if (start := self._suitor.usable(answer)) is not None:
            self._begin(start)
        elif not self._unanswered:
            self._ended(False)

    def _weigh(self, asked: str, answer: Sighting | Silence) -> None:
        """Learn from an answer which channel there is to enter, or why there is none."""
        tree, suitor = self._tree, self._suitor
        info = answer.info if isinstance(answer, Sighting) else None
        offered = info.charter if info is not None and not info.destroyed else None
        if tree.charter is not None and asked == tree.charter.root:
            if info is not None and info.charter == tree.charter:
                self._root_heard = self._ctx.now
            elif isinstance(answer, Sighting) or answer.absent:
                tree.destroy(gone=True)
        if offered is not None and self._search is None:
            replaced = tree.gone and info is not None and info.usable
            if tree.charter is None or (replaced and asked in (tree.charter.root, *self.contacts)):
                suitor.wanted = offered
        if offered is not None:
            self._failure = CantEnterChannel(f"no member of {names.url(asked)} takes a new child")
        elif isinstance(answer, Silence) and not answer.absent:
            self._failure = self._failure or CantFindDisseminationUnit(
                f"cannot find the unit {names.unit_of(asked)}: {answer.reason}"
            )
        elif not isinstance(self._failure, CantEnterChannel) and asked in self.contacts:
            reason = answer.reason if isinstance(answer, Silence) else "it is not in one"
            reason = "it was destroyed" if info is not None and info.destroyed else reason
            self._failure = CantFindChannel(f"cannot find the channel {names.url(asked)}: {reason}")

    def _begin(self, start: Sighting) -> None:
        tree, suitor = self._tree, self._suitor
        assert suitor.wanted is not None
        if (sibling := self._sibling(())) is not None:
            self._follow(sibling)
            return
        self._ctx.count("searches")
        search = Search(self._ctx, suitor, self._ended, upward=tree.entry == "member")
        self._search = search
        if tree.entry == "root" and start.member != suitor.wanted.root:
            suitor.sight(suitor.wanted.root, functools.partial(self._begin_at_root, search))
            return
        suitor.passing(start)
        if tree.discovers and tree.entry == "member" and self.join_time is None:
            self._located_from = start
            self._ctx.up(Locate(suitor.wanted.root))
        else:
            search.start(start)

    def _begin_at_root(self, search: Search, root: Sighting | None) -> None:
        if search is self._search and root is None:
            self._ended(False)
        elif search is self._search and root is not None:
            self._suitor.passing(root)
            search.start(root)

    def _sibling(self, contacts: tuple[str, ...]) -> Tree | None:
        """Another channel of this unit that is in the same channel, or got there first."""
        tree, earlier = self._tree, True
        for other in tree.unit.trees.values():
            earlier &= other is not tree
            theirs = other.entrance.contacts if other.entrance else ()
            if other is tree or other.destroyed or other.follows or tree.me in other.kin.lineage:
                continue
            if other.charter is None:
                alike = earlier and other.persists == tree.persists
                ahead = other.entrance is not None and other.entrance._search is not None
                if ahead and other.suitor.wanted == self._suitor.wanted:
                    return other
                if alike and any(member in theirs for member in contacts):
                    return other
            elif other.kin.lineage.rooted and (
                other.charter == self._suitor.wanted
                or any(member in (other.me, other.charter.root, *theirs) for member in contacts)
            ):
                return other
        return None

    def _follow(self, sibling: Tree) -> None:
        """Take the stream from another channel of this unit, which spares the network."""
        self.stop()
        self.busy, attempt = True, self._attempt
        if sibling.charter is None:
            self._alarm.set(FIRST_PAUSE, self._approach)
            return
        self._suitor.wanted = sibling.charter
        self._tree.scout.known.hear_of(sibling.scout.known.nearest())
        self._suitor.request(
            sibling.me, 0.0, lambda taken: self._ended(taken) if attempt == self._attempt else None
        )

    def _ended(self, found: bool) -> None:
        tree, now = self._tree, self._ctx.now
        self.stop()
        self._suitor.temporary = None
        if tree.kin.trusted:
            if self.join_time is None:
                self.join_time = now - self._opened
            return
        self.busy = True
        self._alarm.set(self._pause * self._ctx.random.uniform(0.5, 1), self._approach)
        self._pause = min(2 * self._pause, LONGEST_PAUSE)
        if tree.charter is not None:
            if now - self._root_heard >= tree.root_timeout:
                tree.destroy(gone=True)
        elif self._failure and not tree.persists and now - self._since >= tree.patience:
            tree.fail(self._failure)
