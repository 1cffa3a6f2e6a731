"""Passes on what Twisted logs about a node's sockets, which would otherwise be seen by nobody."""

from __future__ import annotations

import logging
from typing import Any

from twisted.logger import LogLevel, formatEvent, globalLogPublisher
from twisted.python import context
from twisted.python.log import ILogContext

_LEVELS = {
    LogLevel.warn: logging.WARNING,
    LogLevel.error: logging.ERROR,
    LogLevel.critical: logging.ERROR,
}


class TwistedLog:
    """Observes Twisted's log for as long as the node has a port open.

    A reactor calls each socket in a context that holds the socket's `logPrefix`. Ours have this
    object's `prefix`, so what the application's own use of Twisted logs is left alone.
    """

    def __init__(self, log: logging.Logger) -> None:
        self._log, self.prefix = log, f"<layerkit {id(self):x}>"
        self._ports: set[object] = set()

    def attach(self, port: Any) -> None:
        port.logPrefix = lambda: self.prefix
        self._ports.add(port)
        globalLogPublisher.addObserver(self)  # type: ignore[arg-type]

    def detach(self, port: object) -> None:
        self._ports.discard(port)
        if not self._ports:
            globalLogPublisher.removeObserver(self)  # type: ignore[arg-type]

    def __call__(self, event: dict[str, Any]) -> None:
        current = context.get(ILogContext) or {}  # type: ignore[no-untyped-call]
        if self.prefix not in str(current.get("system")):
            return
        failure = event.get("log_failure")
        self._log.log(
            _LEVELS.get(event["log_level"], logging.DEBUG),
            "Twisted: %s",
            formatEvent(event) or "an error",
            exc_info=None if failure is None else failure.value,
        )
