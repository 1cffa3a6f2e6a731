"""What `supernode` sends, and a super node's list of its sub nodes."""

from __future__ import annotations

from collections.abc import Iterable

import attrs

from layerkit.kernel import Sendable

from .events import Story

#: Sub nodes that any super node can have.
MAX_SUBS = 1024


@attrs.define
class Seek(Sendable):
    """Take me, and these `followers`, as sub nodes for the filter `group`; or say who might."""

    wire_name = "super.seek"
    is_control = True
    group: bytes
    followers: list[str]


@attrs.define
class Lead(Sendable):
    """Try these. If the sender `has_view`, there are no others, and `entrances` have it too."""

    wire_name = "super.lead"
    is_control = True
    group: bytes
    candidates: list[str]
    has_view: bool
    entrances: list[str]


@attrs.define
class KeepAlive(Sendable):
    """`parent` lives, in the place of the one that it `replaces`. It has these sub nodes in their
    order of succession, of which the first are `standbys`. If it is `chained`, each passes it to
    the next. Should the parent die, the view can be had from `entrances`."""

    wire_name = "super.alive"
    is_control = True
    group: bytes
    parent: str
    replaces: str | None
    subs: list[str]
    standbys: int
    entrances: list[str]
    chained: bool


@attrs.define
class Beat(Sendable):
    """From a super node to its standbys, between keep-alives."""

    wire_name = "super.beat"
    is_control = True


@attrs.define
class Gone(Sendable):
    """To a super node: this sub node has left you, or cannot be reached."""

    wire_name = "super.gone"
    is_control = True
    sub: str


@attrs.define
class Resign(Sendable):
    """Your super node is leaving. These succeed it, in this order."""

    wire_name = "super.resign"
    is_control = True
    subs: list[str]


@attrs.define
class Promote(Sendable):
    """From your super node: there is a promotion slot for you."""

    wire_name = "super.promote"
    is_control = True


@attrs.define
class Chain(Sendable):
    """A story for you, and then for each of the `rest` in turn."""

    wire_name = "super.chain"
    story: Story
    age: float
    rest: list[str]


class Family:
    """Standbys stay so for as long as they live, and come first in the order of succession."""

    def __init__(self, k: int, *, last_in: bool) -> None:
        self._k, self._last_in = k, last_in
        #: In the order of their joining.
        self._subs: dict[str, None] = {}
        self.standbys: list[str] = []
        self.order: list[str] = []

    def change(self, added: Iterable[str] = (), removed: Iterable[str] = ()) -> None:
        for name in removed:
            self._subs.pop(name, None)
        self._subs.update(dict.fromkeys(added))
        standbys = [each for each in self.standbys if each in self._subs]
        others = [each for each in self._subs if each not in standbys]
        self.order = standbys + (others[::-1] if self._last_in else others)
        self.standbys = self.order[: self._k - 1]

    def inherit(self, order: list[str]) -> None:
        """Replace the sub nodes with these, in this order of succession."""
        self._subs, self.standbys = {}, []
        self.change(order[::-1] if self._last_in else order)
