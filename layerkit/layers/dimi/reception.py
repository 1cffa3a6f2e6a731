"""How a unit answers those who are looking for a parent."""

from __future__ import annotations

from typing import TYPE_CHECKING

from . import names
from .kin import MAX_LEAVES
from .scout import PADDING
from .wire import Ask, Attach, Decline, Destroy, Info

if TYPE_CHECKING:
    from .tree import Tree

#: Known members that an answer passes on.
PASSED_ON = 2


def overload(tree: Tree) -> str | None:
    """Why the machine should take on nothing more, if it should not."""
    if tree.max_cpu < 1 or tree.max_memory < 1:
        limits = (("processor", tree.max_cpu), ("memory", tree.max_memory))
        for used, (what, limit) in zip(tree.ctx.runtime.load(), limits, strict=True):
            if used > limit:
                return f"{used:.0%} of its {what} is in use, and the limit is {limit:.0%}"
    return None


def answer(tree: Tree, ask: Ask, asker: str) -> None:
    subject = _subject(tree, ask.about)
    info = Info(ask.token, subject.me, refer=subject.referral)
    if ask.padding:
        # Random, lest a compressing layer flatter the link.
        info.padding = tree.ctx.random.randbytes(min(max(ask.padding, 1), PADDING))
    elif subject.charter is not None and not subject.left:
        kin = subject.kin
        info.charter, info.destroyed = subject.charter, subject.destroyed
        info.usable = (kin.lineage.rooted or subject.destroyed) and asker not in kin.lineage
        info.has_room = asker in kin.children or _refusal(subject, asker, leaf=False) is None
        info.depth, info.distance = len(kin.lineage.path) - 1, kin.lineage.distance
        info.parents, info.children = tuple(kin.trusted), tuple(kin.units_below)
        info.known = tuple(subject.scout.known.sample_near(PASSED_ON))
        measure = subject.measure_named(subject.charter.measure)
        info.description = measure.describe(tree.ctx.address)
    tree.post.send(asker, info)


def consider(tree: Tree, attach: Attach, asker: str) -> None:
    if (reason := _refusal(tree, asker, leaf=attach.leaf)) is not None:
        tree.ctx.count("declined")
        tree.post.send(asker, Decline(reason))
        return
    assert tree.charter is not None
    tree.kin.add_child(asker, attach.leaf, tree.charter)
    if tree.destroyed or tree.gone:
        tree.post.send(asker, Destroy(tree.gone))
    tree.flooder.review()


def _subject(tree: Tree, about: str) -> Tree:
    if about and tree.ctx.channel == names.CELL:
        for name, other in tree.unit.trees.items():
            if about == name or about in other.kin.children or about in other.kin.away:
                return other
    return tree


def _refusal(tree: Tree, asker: str, *, leaf: bool) -> str | None:
    kin = tree.kin
    if tree.charter is None or tree.left or (tree.destroyed and tree.gone):
        return "it is in no channel"
    if asker in kin.lineage or asker in kin.parents or asker in tree.suitor.requests:
        return "that would make a cycle"
    if asker in kin.children and kin.children[asker].leaf == leaf:
        return None
    if leaf:
        return "it has too many nodes" if len(kin.children) + len(kin.away) >= MAX_LEAVES else None
    if tree.leaf or tree.follows:
        return "it relays to no other unit"
    if not kin.lineage.rooted and not tree.destroyed:
        return "it has no parent itself"
    if len(kin.units_below) >= tree.max_children:
        return f"it has {tree.max_children} children"
    return overload(tree)
