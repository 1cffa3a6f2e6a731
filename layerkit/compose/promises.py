"""What an accepted stack promises its application, derived from its layers' declarations."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Literal

import attrs

from layerkit.properties import CAUSAL, TOTAL, TRANSPORT

from . import declarations
from .declarations import Stack

_REACH = {
    "group": "reaches the whole group",
    "peers": "reaches the peers that are one link away; nothing is relayed",
    "nobody": "does not leave the node",
}
_LOSS = {
    "reported": "none without a notice",
    "repaired": "repaired while in the history; obsolete messages may be skipped",
    "best effort": "best effort: none on a network that is calm and loses nothing",
    "deliberate": "some on any network, on purpose",
}
_ROUTING = {
    "content": "by topic and `where`",
    "topic": "by topic; `where` is applied at the receiver",
    "none": "none; filters are applied at the receiver",
}


@attrs.frozen
class Promises:
    """They hold between one incarnation of a sender and one of a receiver. On every stack,
    nothing is altered and an older value of a key never follows a newer one."""

    reach: Literal["group", "peers", "nobody"]
    #: False if only the node that created the channel sends.
    anyone_sends: bool
    ordered: bool
    loss: Literal["reported", "repaired", "best effort", "deliberate"]
    unique: bool
    unicast: bool
    loopback: bool
    routing: Literal["content", "topic", "none"]
    max_payload: int
    #: Orders among the messages to all of different senders.
    causal: bool = False
    total: bool = False

    @classmethod
    def of(cls, stack: Stack) -> Promises:
        held = declarations.properties(stack)
        return cls(
            reach="group" if "group" in held else "peers" if TRANSPORT in held else "nobody",
            anyone_sends="one-sender" not in held,
            ordered="ordered" in held,
            loss=_loss(held),
            unique="unique" in held,
            unicast="unicast" in held,
            loopback="loopback" in held,
            routing=_routing(stack, held),
            max_payload=declarations.payload_limit(stack),
            causal=CAUSAL in held,
            total=TOTAL in held,
        )

    def lines(self) -> Iterator[tuple[str, str]]:
        """Each promise's name, and what it says."""
        own = ", and the sender too" if self.loopback else ""
        senders = "" if self.anyone_sends else "; only the channel's creator sends"
        yield "reach", f"a send to all {_REACH[self.reach]}{own}{senders}"
        yield "order", "kept for each sender" if self.ordered else "not kept"
        if self.causal:
            yield "causal", "no message to all arrives before one that could have caused it"
        if self.total:
            yield "total", "all nodes get the messages to all in the same order"
        yield "loss", _LOSS[self.loss]
        yield "duplicates", "none" if self.unique else "possible"
        yield "keys", "an older value never follows a newer one"
        unrepaired = "; such a message is not repaired" if self.loss == "repaired" else ""
        yield "unicast", f"`to=` names one node{unrepaired}" if self.unicast else "no"
        yield "routing", _ROUTING[self.routing]
        yield "payload", f"up to {self.max_payload:,} bytes"


def _loss(held: frozenset[str]) -> Literal["reported", "repaired", "best effort", "deliberate"]:
    if "reliable" in held:
        return "reported"
    if "repaired" in held:
        return "repaired"
    return "deliberate" if "lossy" in held else "best effort"


def _routing(stack: Stack, held: frozenset[str]) -> Literal["content", "topic", "none"]:
    above = declarations.above_routing(stack) or []
    # A layer that does not say what it hides may not know to keep the topic on its wrappers.
    if "pubsub" not in held or any(
        declarations.wraps_messages(layer) and layer.hides is None for layer in above
    ):
        return "none"
    return "topic" if any(map(declarations.changes_payload, above)) else "content"
