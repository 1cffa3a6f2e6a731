"""Link properties: what a layer `gives` to the layers above it, `needs` from those below, `spoils`
or `excludes`.

Each property is a `str`, so `RELIABLE in ctx.below` and `"reliable" in ctx.below` are one test.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Self

from .kernel import Event, Message, Sendable

__all__ = [
    "BROADCAST",
    "CAUSAL",
    "DURABLE",
    "FLOW_CONTROL",
    "GROUP",
    "LATEST",
    "LOOPBACK",
    "LOSSY",
    "MEMBERSHIP",
    "OBSERVER",
    "ONE_SENDER",
    "ORDERED",
    "PRIMARY",
    "PUBSUB",
    "PURGES",
    "RELIABLE",
    "REPAIRED",
    "REQUESTS",
    "RETENTION",
    "SECURE",
    "STATE_TRANSFER",
    "TOTAL",
    "TRANSPORT",
    "UNICAST",
    "UNIFORM",
    "UNIQUE",
    "VIEWS",
    "VIEW_SYNCHRONY",
    "Property",
]


class Property(str):
    """A link property: its name, its `meaning`, and where a layer that gives it must stand.

    - `once`: the layer is refused above another layer that gives this property.
    - `above`: layers that give any of these properties run below it, wherever they are listed.
    - `sees`: it must exchange these events with the application unchanged and without delay, so a
      layer that hides them or holds them back runs below it.

    These three rules apply to a layer that has the object in its `gives`. A plain string names
    the same property, and leaves the layer where it is listed.
    """

    meaning: str
    once: bool
    above: tuple[str, ...]
    sees: tuple[type[Event], ...]

    def __new__(
        cls,
        name: str,
        meaning: str = "",
        *,
        once: bool = False,
        above: str | Iterable[str] = (),
        sees: type[Event] | Iterable[type[Event]] = (),
    ) -> Self:
        if not isinstance(name, str) or not name:
            raise TypeError(f"a property's name is a text that is not empty, not {name!r}")
        self = super().__new__(cls, name)
        self.meaning = self.__doc__ = meaning
        self.once = once
        self.above = (above,) if isinstance(above, str) else tuple(above)
        self.sees = (sees,) if isinstance(sees, type) else tuple(sees)
        if not all(isinstance(each, str) for each in self.above):
            raise TypeError(f"`above` lists properties, not {above!r}")
        if not all(isinstance(each, type) and issubclass(each, Event) for each in self.sees):
            raise TypeError(f"`sees` lists event classes, not {sees!r}")
        return self


TRANSPORT = Property("transport", "Events leave the node. No layer can stand below a transport.")
UNICAST = Property("unicast", "An event can be sent to one node, with `to`.")
BROADCAST = Property("broadcast", "One transmission reaches all neighbours.")
GROUP = Property("group", "A send to all reaches the whole group, not only the neighbours.")
LOOPBACK = Property("loopback", "A sender receives its own messages.", once=True)
SECURE = Property("secure", "Traffic is encrypted and authenticated.")

RELIABLE = Property("reliable", "Each message arrives, or a notice reports its loss.")
REPAIRED = Property("repaired", "A lost message is sent again while some node still has it.")
LOSSY = Property("lossy", "A layer drops messages on purpose.")
ORDERED = Property("ordered", "Each sender's messages arrive in the order in which it sent them.")
UNIQUE = Property("unique", "No message arrives twice.")
LATEST = Property("latest", "A layer keeps an older value of a key from following a newer one.")
FLOW_CONTROL = Property("flow-control", "A congested link sends `Blocked` up, then `Unblocked`.")
PURGES = Property("purges", "A buffer may drop a message that a later one has made obsolete.")

MEMBERSHIP = Property("membership", "A layer keeps a full or partial list of the members.")
PUBSUB = Property("pubsub", "Messages travel only towards nodes whose filters match them.")
ONE_SENDER = Property("one-sender", "Only the node that created the channel sends.")
OBSERVER = Property("observer", "This node watches the group, and is not one of its members.")

VIEWS = Property("views", "The channel has `view`, `on_view` and `meta`.", once=True)
REQUESTS = Property(
    "requests", "The channel has `request`, `gather` and `on_request`.", once=True, sees=Message
)
RETENTION = Property(
    "retention", "The channel has `retain=` and `retract`.", once=True, sees=Message
)

VIEW_SYNCHRONY = Property(
    "view-synchrony",
    "Members agree on each view, and on the messages that were delivered in it.",
    sees=Sendable,
)
TOTAL = Property("total", "All members deliver messages to all in the same order.", once=True)
CAUSAL = Property(
    "causal", "No message arrives before one that could have caused it.", once=True, above=TOTAL
)
UNIFORM = Property(
    "uniform",
    "What any member delivers, even one that then fails, all surviving members deliver.",
    once=True,
    above=(TOTAL, CAUSAL),
)
PRIMARY = Property(
    "primary",
    "When the group splits, at most one part goes on delivering.",
    once=True,
    above=(TOTAL, CAUSAL, UNIFORM),
)
STATE_TRANSFER = Property(
    "state-transfer",
    "A joining member receives the application's state before any message.",
    once=True,
    above=(TOTAL, CAUSAL, UNIFORM, PRIMARY),
)
DURABLE = Property(
    "durable",
    "A message to all is on disk before it is delivered. The channel has `sync` and `id=`.",
    once=True,
    sees=Message,
)

#: The properties above, by name.
KNOWN = {str(each): each for each in list(globals().values()) if isinstance(each, Property)}
