"""What a socket asks of the runtime that made it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from layerkit.kernel.runtime import Cancellable, StreamOptions

from .twisted_log import TwistedLog


class SocketOwner(Protocol):
    """`NetRuntime`, as its sockets see it."""

    reactor: Any
    twisted_log: TwistedLog
    zone: str

    def call_later(self, delay: float, function: Callable[[], object]) -> Cancellable: ...

    def secured(self, factory: Any, options: StreamOptions, *, client: bool) -> Any: ...

    def tls_reason(self, failure: Any, wire: Any, options: StreamOptions) -> str | None: ...

    def opened(self, stream: Any) -> None: ...

    def closing(self, stream: Any, /) -> None: ...

    def gone(self, stream: Any, /) -> None: ...

    def stop_listening(self, port: Any) -> None: ...
