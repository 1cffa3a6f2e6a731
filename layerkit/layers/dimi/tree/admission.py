"""Answers the members that are looking for a parent: their probes, and their requests to attach."""

from __future__ import annotations

from .. import names
from ..member_state import ChannelState, Interest
from ..wire import Ask, Attach, Decline, Destroy, Info
from .member import TreeMember
from .prober import PADDING

#: How many known members an answer lists for the asker to learn of, out of how many nearest.
KNOWN_SHARED, SHARED_AMONG = 4, 8
#: The most children that a member takes, counting leaves, whether connected or away.
MAX_LEAVES = 4096


def overload(member: TreeMember) -> str | None:
    """Why the machine is too loaded for another child or channel, or None if it is not."""
    settings = member.settings
    if settings.max_cpu < 1 or settings.max_memory < 1:
        limits = (("processor", settings.max_cpu), ("memory", settings.max_memory))
        for used, (what, limit) in zip(member.ctx.runtime.load(), limits, strict=True):
            if used > limit:
                return f"{used:.0%} of its {what} is in use, and the limit is {limit:.0%}"
    return None


def answer_probe(member: TreeMember, ask: Ask, asker: str) -> None:
    subject = _subject(member, ask.about)
    info = Info(ask.token, subject.name, refer=subject.redirect)
    if ask.padding:
        # Random bytes, so that a compressing layer cannot make the link look faster.
        info.padding = member.ctx.random.randbytes(min(max(ask.padding, 1), PADDING))
    elif subject.descriptor is not None and subject.state.interest is not Interest.LEFT:
        neighbours, root_path = subject.neighbours, subject.neighbours.root_path
        info.descriptor, info.destroyed = subject.descriptor, subject.state.ended
        info.usable = (root_path.rooted or subject.state.ended) and asker not in root_path
        info.has_room = asker in neighbours.children or _refusal(subject, asker, leaf=False) is None
        info.depth, info.distance = len(root_path.members) - 1, root_path.distance
        info.subtree = neighbours.subtree if subject.settings.swaps else 0
        info.parents = tuple(neighbours.live_parents)
        info.children = tuple(neighbours.relaying_children)
        info.known = tuple(subject.prober.known.sample_near(KNOWN_SHARED, SHARED_AMONG))
        info.description = subject.prober.measure(subject.descriptor).describe(member.ctx.address)
    member.router.send(asker, info)


def admit(member: TreeMember, attach: Attach, asker: str) -> bool:
    """Accept or decline a child. Returns whether it was accepted."""
    if (reason := _refusal(member, asker, leaf=attach.leaf)) is not None:
        member.ctx.count("declined")
        member.router.send(asker, Decline(reason))
        return False
    assert member.descriptor is not None
    member.neighbours.add_child(asker, attach.leaf, member.descriptor)
    if member.state.channel is not ChannelState.LIVE:
        member.router.send(asker, Destroy(member.state.root_lost))
    return True


def has_room(member: TreeMember, child: str) -> bool:
    return _refusal(member, child, leaf=False) is None


def _subject(member: TreeMember, about: str) -> TreeMember:
    """The member that a probe concerns. A base answers for the one that serves the node `about`."""
    if about and member.ctx.channel == names.CELL:
        for name, other in member.local_members.items():
            if about == name or about in (*other.neighbours.children, *other.neighbours.away):
                return other
    return member


def _refusal(member: TreeMember, asker: str, *, leaf: bool) -> str | None:
    """Why the asker cannot be a child, or None if it can."""
    state, neighbours, requests = member.state, member.neighbours, member.requests
    no_channel = state.channel in (ChannelState.OUTSIDE, ChannelState.ABANDONED)
    if no_channel or state.interest is Interest.LEFT:
        return "it is in no channel"
    if asker in neighbours.root_path or asker in neighbours.parents or asker in requests.pending:
        return "that would make a cycle"
    if asker in neighbours.children and neighbours.children[asker].leaf == leaf:
        return None
    if leaf:
        full = len(neighbours.children) + len(neighbours.away) >= MAX_LEAVES
        return "it has too many nodes" if full else None
    if requests.as_leaf or member.has_local_parent:
        return "it relays to no other unit"
    if not neighbours.root_path.rooted and not state.ended:
        return "it has no parent itself"
    if len(neighbours.relaying_children) >= member.settings.max_children:
        return f"it has {member.settings.max_children} children"
    return overload(member)
