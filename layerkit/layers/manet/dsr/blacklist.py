"""The blacklist of RFC 4728, section 4.6: neighbours that are heard, but may not hear this node."""

from __future__ import annotations

import enum

from layerkit.toolkit import BoundedMap

MAX_ENTRIES = 256
#: Seconds after a failure for which a link is probably one-way, and after which it is forgotten.
PROBABLE_FOR, EXPIRES_AFTER = 2.0, 30.0


class OneWay(enum.Enum):
    """How sure it is that a link works only towards this node.

                       a route reply cannot be delivered
    not listed  ---------------------------------------------->  PROBABLE
      ^     |   its beacon does not name this node                |  ^
      |     '------------------------------->  QUESTIONABLE  <----'  | again
      |                                            |     '-----------'
      '--------------------------------------------'
          from either state: it shows that it hears this node, or the entry expires
    """

    #: Its route requests are discarded.
    PROBABLE = enum.auto()
    #: Its route requests wait until it has answered one of this node's.
    QUESTIONABLE = enum.auto()


class Blacklist:
    def __init__(self) -> None:
        #: For each neighbour, until when its link is probably one-way, and when it expires.
        self._entries: BoundedMap[str, tuple[float, float]] = BoundedMap(MAX_ENTRIES)

    def __contains__(self, neighbour: object) -> bool:
        return neighbour in self._entries

    def names(self) -> list[str]:
        return list(self._entries)

    def state(self, neighbour: str, now: float) -> OneWay | None:
        if neighbour not in self._entries:
            return None
        probable_until, _ = self._entries[neighbour]
        return OneWay.PROBABLE if now < probable_until else OneWay.QUESTIONABLE

    def failed(self, neighbour: str, now: float) -> None:
        self._entries.refresh(neighbour, (now + PROBABLE_FOR, now + EXPIRES_AFTER))

    def doubt(self, neighbour: str, now: float) -> None:
        probable_until, _ = self._entries.get(neighbour, (now, now))
        self._entries.refresh(neighbour, (probable_until, now + EXPIRES_AFTER))

    def clear(self, neighbour: str) -> None:
        self._entries.pop(neighbour, None)

    def expire(self, now: float) -> None:
        self._entries.retain(lambda times: now < times[1])
