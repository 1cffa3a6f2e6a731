"""The local events by which the LiveFeeds layers work together."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import attrs

from layerkit.kernel import Event
from layerkit.layers.common.filters import Filter

from .view import Entry, View

#: A published message: its sender, the sender's life, its number, its key, and the event as bytes.
Story: TypeAlias = tuple[str, int, int, str | None, bytes]

#: Seconds. No story or batch is taken to be older.
MAX_AGE = 1e7


def born(age: float, now: float) -> float:
    """The time here at which something began that a peer says is `age` seconds old."""
    return now - min(max(age, 0), MAX_AGE)


def age_of(since: float, now: float) -> int | float:
    """An age for the wire, rounded down so that nothing seems earlier than it was."""
    return 0 if now - since < 0.001 else now - since


@attrs.define
class SharedView(Event):
    """Up, as the channel opens: the table that `full-view` keeps."""

    view: View


@attrs.define
class Enter(Event):
    """Down: be in the view as this `kind` of member. The view can be had from one of `via`; if
    none answers, start one. `contacts` are tried now and then for good."""

    kind: int
    filter: Filter
    via: tuple[str, ...]
    contacts: tuple[str, ...]
    #: The member whose place it takes. That is announced without waiting for a full batch.
    replaces: str | None = None


@attrs.define
class Entered(Event):
    """Up: the last `Enter` has been announced."""


@attrs.define
class Exit(Event):
    """Down: leave the view. Those who ask for it are sent to `guide`."""

    guide: str | None


@attrs.define
class Appeared(Event):
    """Up: these members are new, or have a new filter."""

    entries: list[Entry]


@attrs.define
class Dimensioning(Event):
    """Down: a sequencer should `draw()` promotion slots for each batch, and a member that gets
    some should offer one to `use()`, which says whether it took it."""

    draw: Callable[[int], int]
    use: Callable[[], bool]


@attrs.define
class Placed(Event):
    """Up, at each change and each keep-alive: this node's super node, unless it is one itself,
    and the other sub nodes of either."""

    parent: str | None
    family: tuple[str, ...]


@attrs.define
class Found(Event):
    """Up: a story has come by another way than the tree."""

    story: Story
    born: float


@attrs.define
class Kept(Event):
    """Down, once for each story that this node has: whether its filter matches it, and whether
    its tree began here."""

    story: Story
    born: float
    matches: bool
    rooted: bool
