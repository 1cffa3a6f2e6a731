"""The trees along which `push: tree` sends payloads: one for each sender that is its root.

A node's parent in a sender's tree is whoever first brought it that sender's newest message. The
parent had the message earlier, so parents never form a cycle. A node that had to fetch the message
grafts itself onto the member that served it, and prunes its old parent: so a tree grows from its
root's first message, and mends after a crash or round a slow relay.

A sender that has sent little borrows a tree whose root has just shown that it works. Its message
goes to parents as well as children, and changes nothing in the tree.
"""

from __future__ import annotations

import math
from collections.abc import Container

import attrs

from layerkit.kernel import Context
from layerkit.toolkit import BoundedMap
from layerkit.toolkit.duplicates import Origin

from .events import Graft, Prune

#: Trees that a node is part of. The messages of a forgotten one are announced and fetched.
MAX_TREES = 4096
#: Seconds after its root's last push for which a tree may be borrowed.
FRESH = 5.0


@attrs.define
class Branches:
    """This node's links in one tree."""

    parent: str | None = None
    children: dict[str, None] = attrs.Factory(dict)
    #: The number after the newest message of the root's that has come here.
    end: int = 0


class Trees:
    def __init__(self, ctx: Context, readers: Container[str]) -> None:
        """`readers` is the layer's own collection of the peers that take part in trees."""
        self._ctx, self._readers = ctx, readers
        self._trees: BoundedMap[Origin, Branches] = BoundedMap(MAX_TREES)
        #: The last tree in which the root's message came from the parent, and when.
        self._proven: tuple[Origin | None, float] = None, -math.inf

    def __len__(self) -> int:
        return len(self._trees)

    def of(self, root: Origin) -> Branches:
        try:
            self._trees.move_to_end(root)
        except KeyError:
            self._trees[root] = Branches()
        return self._trees[root]

    def to_borrow(self) -> Origin | None:
        root, time = self._proven
        if root is None or self._ctx.now - time > FRESH or self.of(root).parent is None:
            return None
        return root

    def neighbours(self, root: Origin) -> list[str]:
        tree = self.of(root)
        if tree.parent is None or tree.parent in tree.children:
            return list(tree.children)
        return [tree.parent, *tree.children]

    def arrived(self, root: Origin, end: int, peer: str, *, pushed: bool) -> bool:
        """New messages of the root's, up to `end`, have come from `peer`. Returns whether they
        came down the tree as it stood."""
        tree = self.of(root)
        if pushed and peer == tree.parent:
            tree.end, self._proven = max(tree.end, end), (root, self._ctx.now)
            return True
        if end > tree.end:
            if tree.parent not in (None, peer):
                self._ctx.down(Prune(*root, to=tree.parent))
            tree.end, tree.parent = end, peer if peer in self._readers else None
            tree.children.pop(peer, None)
            if tree.parent is not None:
                self._ctx.count("grafts")
                self._ctx.down(Graft(*root, to=peer))
        return False

    def duplicated(self, root: Origin, peer: str) -> None:
        if peer != self.of(root).parent and peer in self._readers:
            self._ctx.down(Prune(*root, to=peer))

    def forget(self, peer: str) -> None:
        for tree in self._trees.values():
            tree.children.pop(peer, None)
            if tree.parent == peer:
                tree.parent = None
