"""Acknowledges the broadcasts that a node has taken from its parents, many at a time."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from layerkit.kernel import Context
from layerkit.toolkit import Alarm, BoundedMap

from .packets import TreeAck

#: Seconds for which an acknowledgement waits for a packet that it can ride on.
ACK_DELAY = 0.5
#: Broadcasts that one acknowledgement covers, and those after which it is sent at once.
SPAN, PROMPT = 64, 20
#: Parents that one packet acknowledges.
MAX_PARENTS = 8


@attrs.define
class _Taken:
    highest: int
    bits: int = 0
    #: Broadcasts that were taken since the last acknowledgement.
    fresh: int = 0


class TreeAcks:
    """An acknowledgement repeats the earlier ones, and is itself repeated in this node's next
    packet, so that the loss of one seldom costs a retransmission. `send_alone` is called when no
    packet has come by in time."""

    def __init__(self, ctx: Context, send_alone: Callable[[], None]) -> None:
        self._send_alone, self._alarm = send_alone, Alarm(ctx)
        self._taken: BoundedMap[str, _Taken] = BoundedMap(4 * MAX_PARENTS)
        #: How many more packets are to acknowledge each parent.
        self._repeats: dict[str, int] = {}

    def note(self, parent: str, serial: int) -> None:
        taken = self._taken.get(parent)
        if taken is None or abs(serial - taken.highest) >= SPAN:
            taken = _Taken(serial)
        if serial > taken.highest:
            taken.highest, taken.bits = serial, (taken.bits << serial - taken.highest) % 2**SPAN
        taken.bits |= 1 << taken.highest - serial
        taken.fresh += 1
        self._taken.refresh(parent, taken)
        self._repeats[parent] = 2
        if taken.fresh >= PROMPT or len(self._repeats) >= MAX_PARENTS:
            self._send_alone()
        else:
            self._alarm.ensure(ACK_DELAY, self._send_alone)

    def take(self) -> tuple[TreeAck, ...]:
        """The acknowledgements for a packet that every neighbour is about to hear."""
        self._alarm.cancel()
        owed = [(parent, self._taken[parent]) for parent in self._repeats]
        self._repeats = {parent: left - 1 for parent, left in self._repeats.items() if left > 1}
        for _, taken in owed:
            taken.fresh = 0
        return tuple((parent, taken.highest, taken.bits) for parent, taken in owed)

    def flush(self) -> None:
        if self._alarm.is_set:
            self._send_alone()


def covers(ack: TreeAck, serial: int) -> bool:
    _, highest, bits = ack
    return 0 <= highest - serial < SPAN and bool(bits >> highest - serial & 1)
