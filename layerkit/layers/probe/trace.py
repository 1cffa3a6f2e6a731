"""Logs the events at one place in a stack, as JSON lines."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import attrs

from layerkit.kernel import ConfigError, Context, Event, Layer, Sendable, down, param, up
from layerkit.kernel.runtime import Sink

#: Characters of a payload that are shown.
MAX_SHOWN = 200


@attrs.define
class Trace(Layer):
    """Writes a line of JSON for each event that passes, and changes nothing.

    A line has `time`, `node`, `channel`, `session`, `direction` and `event`, and whichever of
    `to`, `source`, `peer`, `topic`, `key` and `headers` the event has.
    """

    hides = ()

    file: Path = param(Path("-"), "the file to append to; - is standard error")
    local: bool = param(True, "whether events that stay in the node are written too", live=True)
    payloads: bool = param(False, "whether the start of each payload is written too", live=True)

    _sink: Sink | None = attrs.field(default=None, init=False)

    def on_open(self, ctx: Context) -> None:
        try:
            self._sink = ctx.runtime.open_log(str(self.file))
        except OSError as error:
            raise ConfigError(f"{self.file}: cannot write the trace: {error.strerror}") from None

    def on_close(self, ctx: Context) -> None:
        if self._sink is not None:
            self._sink.close()
            self._sink = None

    @down(Event)
    def going_down(self, event: Event, ctx: Context) -> None:
        self._write(event, ctx, "down")

    @up(Event)
    def going_up(self, event: Event, ctx: Context) -> None:
        self._write(event, ctx, "up")

    def _write(self, event: Event, ctx: Context, direction: str) -> None:
        if self._sink is None or not (self.local or isinstance(event, Sendable)):
            return
        line: dict[str, Any] = {
            "time": round(ctx.wall_time, 6),
            "node": ctx.address,
            "channel": ctx.channel,
            "session": ctx.name,
            "direction": direction,
            "event": type(event).__name__,
        }
        for name in ("to", "source", "peer", "topic", "key"):
            if isinstance(value := getattr(event, name, None), str):
                line[name] = value
        if isinstance(event, Sendable):
            line["headers"] = len(event.header_stack)
        try:
            if self.payloads and hasattr(event, "payload"):
                line["payload"] = repr(event.payload)[:MAX_SHOWN]
            self._sink.write(json.dumps(line) + "\n")
        except (OSError, RecursionError):
            ctx.drop(None, "line_not_written")
