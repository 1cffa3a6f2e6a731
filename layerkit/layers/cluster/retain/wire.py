"""What `retain` sends. Whatever holds an application's payload is a message."""

from __future__ import annotations

import attrs

from layerkit import Sendable
from layerkit.events import LayerMessage

#: A member's address, its incarnation, and a number of its sequence.
Position = tuple[str, int, int]


@attrs.define
class Numbered(LayerMessage):
    """A message with a key. It is retained if it names its sender's `previous` change."""

    wire_name = "retain.message"
    incarnation: int = 0
    number: int = 0
    previous: int | None = None


@attrs.define
class Retraction(Numbered):
    """The payload is the key. It has none of its own, so that it makes no message obsolete."""

    wire_name = "retain.retraction"

    @property
    def is_message(self) -> bool:
        return False


@attrs.define
class Values(LayerMessage):
    """A replica's values with numbers above `since` and up to `until`. The payload has a list of
    them, and a list of all the keys if any has been retracted since."""

    wire_name = "retain.values"
    owner: str = ""
    incarnation: int = 0
    since: int = 0
    until: int = 0
    last_retraction: int = 0

    @property
    def is_message(self) -> bool:
        return False


@attrs.define
class Summary(Sendable):
    """Asks for `Holdings` if the receiver's checksum differs, or always if there is none."""

    wire_name = "retain.summary"
    is_control = True
    checksum: int | None


@attrs.define
class Holdings(Sendable):
    """A node that is not `settled` is joining, and vouches only for its own values."""

    wire_name = "retain.holdings"
    is_control = True
    positions: list[Position]
    settled: bool


@attrs.define
class Fetch(Sendable):
    wire_name = "retain.fetch"
    is_control = True
    positions: list[Position]


@attrs.define
class Fetched(LayerMessage):
    """Follows the values that answer a `Fetch`, by the same way, so as not to overtake them."""

    wire_name = "retain.fetched"

    @property
    def is_message(self) -> bool:
        return False
