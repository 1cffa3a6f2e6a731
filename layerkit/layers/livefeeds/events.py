"""The local events by which the LiveFeeds layers work together, and the base of their control
messages."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from layerkit.filters import Filter
from layerkit.kernel import Event, Sendable

from .publication import Publication
from .readers import RunReaders
from .view import EntryKind, MemberEntry, MemberView


class FeedControl(Sendable):
    """The base of what these layers send that carries no publication."""

    __slots__ = ()
    is_control = True


@attrs.define
class SharedView(Event):
    """Up, as the channel opens: the view that `full-view` keeps, for the layers above to read."""

    view: MemberView


@attrs.define
class SharedReaders(Event):
    """Down, as the channel opens: which peers read runs, as `filtered-broadcast` finds that out."""

    readers: RunReaders


@attrs.define
class EnterView(Event):
    """Down: put this node in the view, as this `kind` of member.

    The view is downloaded from one of `sources`; if none answers, the node starts a new one.
    `contacts` are probed for as long as they are not in the view, which heals partitions.
    `replaces` is the failed member whose place this node takes, which is announced at once.
    """

    kind: EntryKind
    filter: Filter
    sources: tuple[str, ...]
    contacts: tuple[str, ...]
    replaces: str | None = None


@attrs.define
class EnteredView(Event):
    """Up: the entry that the last `EnterView` asked for has been announced to the group."""


@attrs.define
class LeaveView(Event):
    """Down: take this node out of the view. Nodes that ask it for the view go to `redirect_to`."""

    redirect_to: str | None


@attrs.define
class MembersAppeared(Event):
    """Up: these members are new, or have a new entry."""

    entries: list[MemberEntry]
    #: They come from this node's first download of the view, so they are new only to this node.
    are_inherited: bool = False


@attrs.define
class PromotionSlots(Event):
    """Down, from the dimensioner. A slot is the right to make one sub node a super node.

    A sequencer calls `draw(slices)` for the number of slots to attach to a batch. A member that
    receives slots offers one to `use()`, which returns whether it promoted a sub node.
    """

    draw: Callable[[int], int]
    use: Callable[[], bool]


@attrs.define
class MeasureUpload(Event):
    """Down, from the dimensioner: `done` gets a member's mean upload since the last of these."""

    done: Callable[[float], object]


@attrs.define
class Placement(Event):
    """Up, at each change and each keep-alive: where this node stands.

    At a super node, `super_node` is None and `sub_nodes` are its own. At a sub node, they are the
    other sub nodes of its super node.
    """

    super_node: str | None = None
    sub_nodes: tuple[str, ...] = ()


@attrs.define
class PublicationArrived(Event):
    """Up: a publication has come along the chain or through repair, and not down a tree."""

    publication: Publication


@attrs.define
class PublicationAccepted(Event):
    """Down, once for each publication that this node has: whether its filter `matches`, and
    whether it `is_root` of the publication's tree. A root also knows the `digests` of the members'
    filters that match."""

    publication: Publication
    matches: bool
    is_root: bool
    digests: tuple[bytes, ...] = ()


@attrs.define
class ChainFailed(Event):
    """Up: no sub node that was left in a publication's chain has answered."""

    publication: Publication
