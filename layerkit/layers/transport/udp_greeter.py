"""Compares this channel's header layers with those of each peer that is heard from, by datagrams.

A greeting has the form of a probe (see `udp_prober`), so a node that does not know greetings
answers that it has no such channel, and counts no error: `["?", is_reply, "\\0" + json]`, where
the JSON is `[channel, header layers]`. Only a stack that has such layers greets or replies.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from typing import Any

from layerkit.compose import headers
from layerkit.kernel import Context, Malformed
from layerkit.kernel.notices import Mismatch
from layerkit.kernel.schema import reader
from layerkit.toolkit import BoundedMap

MARK = "\0"
#: Greetings to a peer that does not reply, and the least time between two of them in seconds.
ATTEMPTS, PAUSE = 3, 1.0
#: Peers that are remembered as greeted.
MAX_PEERS = 4096

_read = reader(tuple[str, list[tuple[str, int]]])


def parse(text: str) -> tuple[str, list[headers.HeaderLayer]]:
    """The channel and the header layers in a greeting. Raises `Malformed`."""
    try:
        parsed: tuple[str, list[headers.HeaderLayer]] = _read(json.loads(text.removeprefix(MARK)))
    except (ValueError, RecursionError):
        raise Malformed("not a greeting") from None
    return parsed


class Greeter:
    """Greets the peers of one channel."""

    def __init__(
        self,
        ctx: Context,
        own: Sequence[headers.HeaderLayer],
        send: Callable[[list[Any], str], object],
    ) -> None:
        self._ctx, self._own, self._send = ctx, own, send
        self._text = MARK + json.dumps([ctx.channel, own], separators=(",", ":"))
        #: For each peer, how often it has been greeted, and when it may be greeted again.
        self._greeted: BoundedMap[str, tuple[int, float]] = BoundedMap(MAX_PEERS)

    def heard(self, peer: str, source: str) -> None:
        """An event has come from `peer`, whose datagrams come from `source`."""
        attempts, due = self._greeted.get(peer, (0, 0.0))
        if attempts < ATTEMPTS and (not attempts or self._ctx.now >= due):
            self._greeted[peer] = attempts + 1, self._ctx.now + PAUSE
            self._send(["?", 0, self._text], source)

    def greeted(
        self, peer: str, source: str, theirs: list[headers.HeaderLayer], *, is_reply: bool
    ) -> None:
        is_repeat = is_reply and self._greeted.get(peer, (0, 0.0))[0] > ATTEMPTS
        self._greeted[peer] = ATTEMPTS + 1, 0.0
        if not is_reply:
            self._send(["?", 1, self._text], source)
        if not is_repeat and (detail := headers.conflict(self._own, theirs)) is not None:
            self._ctx.notify(Mismatch(peer, detail))
