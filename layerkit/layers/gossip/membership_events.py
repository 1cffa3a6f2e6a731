"""What `lpbcast` sends. Each event names its sender's life, so old news harms no new life."""

from __future__ import annotations

import attrs

from layerkit.kernel import Sendable

#: A join or a leave: the member, its life, whether it joined, and how many more links to cross.
News = tuple[str, int, bool, int]


@attrs.define
class Upkeep(Sendable):
    wire_name = "lpbcast"
    is_control = True
    incarnation: int


@attrs.define
class Knock(Upkeep):
    """Be my neighbour. `called` is the name that was used, and comes back in the answer.

    A full node takes one that `insists` in place of a neighbour, and finds places elsewhere for
    one that is `joining`.
    """

    wire_name = "lpbcast.knock"
    called: str
    joining: bool = False
    insists: bool = False


@attrs.define
class Accept(Upkeep):
    """You are in my view. `others` are some of the rest."""

    wire_name = "lpbcast.accept"
    called: str | None
    others: list[str]


@attrs.define
class Part(Upkeep):
    """You are not in my view. If you lost your place to `successor`, link up with that."""

    wire_name = "lpbcast.part"
    called: str | None
    others: list[str]
    successor: str | None = None


@attrs.define
class Walk(Upkeep):
    """After so many more random steps, make room for `joiner`, whose life this carries."""

    wire_name = "lpbcast.walk"
    joiner: str
    steps: int


@attrs.define
class Beat(Upkeep):
    """Stands in for traffic when there is none."""

    wire_name = "lpbcast.beat"
    news: list[News] | None
    others: list[str]


@attrs.define
class Goodbye(Upkeep):
    wire_name = "lpbcast.goodbye"
    others: list[str]
