"""Asks whether a node with some channel listens at an address, by datagrams.

They are for the channel with no name, which no application can open, so a node that does not know
them counts and ignores them. The question is `["?", token, channel]`, and the answer `["!", token,
whether it has the channel]`. A dead port says nothing, so only silence shows that nobody is there.
"""

from __future__ import annotations

from collections.abc import Callable, Container
from typing import Any

from layerkit.events import Probe
from layerkit.kernel import Scope
from layerkit.toolkit import Alarm
from layerkit.wire import address

#: Seconds for which each of the questions to one port waits for an answer.
WAITS = (0.1, 0.3, 0.5)


class DatagramProber:
    """A node's probes. Each source has one for a port at a time, which bounds them."""

    def __init__(
        self, scope: Scope, channels: Container[str], send: Callable[[list[Any], str], object]
    ) -> None:
        self._scope, self._channels, self._send = scope, channels, send
        self._awaited: dict[int, tuple[Probe, Alarm]] = {}

    def ask(self, probe: Probe, channel: str) -> None:
        token, alarm = int.from_bytes(self._scope.entropy(7)), Alarm(self._scope)
        waits = iter(WAITS)

        def repeat() -> None:
            if (wait := next(waits, None)) is None:
                self._end(token, None)
            else:
                alarm.set(wait, repeat)
                self._send(["?", token, channel], probe.peer)

        self._awaited[token] = probe, alarm
        self._scope.count("probes")
        repeat()

    def arrived(self, sender: str, record: Any, source: str) -> None:
        match record:
            case ["?", int(token), str(channel)]:
                self._send(["!", token, channel in self._channels], source)
            case ["!", int(token), bool(has_channel)] if address.is_address(sender):
                if token in self._awaited:  # Or else it answers a repeat.
                    self._end(token, sender if has_channel else None)
            case _:
                self._scope.drop(None, "garbage")

    def _end(self, token: int, node: str | None) -> None:
        probe, alarm = self._awaited.pop(token)
        alarm.cancel()
        probe.answer(node, None)
