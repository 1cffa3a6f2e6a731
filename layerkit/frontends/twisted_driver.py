"""The Twisted API's driver."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

from twisted.internet.defer import CancelledError, Deferred

from layerkit.api.calls import Done
from layerkit.net.loops import Loop, ReactorLoop

from .driver import Work
from .socket_driver import Closable, SocketDriver


class _Sleeper:
    __slots__ = ("_deferred", "_loop", "_woken")

    def __init__(self, loop: Loop) -> None:
        self._loop, self._woken = loop, False
        self._deferred: Deferred[None] = Deferred()

    def wake(self) -> None:
        # Firing at once would run the application inside one of the node's handlers.
        if not self._woken:
            self._woken = True
            self._loop.call_from_thread(self._fire)

    async def sleep(self, timeout: float | None) -> None:
        timer = None if timeout is None else self._loop.call_later(timeout, self.wake)
        try:
            await self._deferred
        finally:
            if timer is not None:
                timer.cancel()

    def _fire(self) -> None:
        if not self._deferred.called:
            self._deferred.callback(None)


class TwistedDriver(SocketDriver):
    can_await = True

    def __init__(self, reactor: Any) -> None:
        super().__init__(ReactorLoop(reactor))
        self._trigger: object = None
        self._settling: Deferred[None] | None = None

    def sleeper(self) -> _Sleeper:
        return _Sleeper(self.loop)

    def future(self, cancel: Callable[[], object]) -> tuple[Deferred[Any], Done]:
        def fire(value: Any, error: BaseException | None) -> None:
            if not deferred.called:
                deferred.callback(value) if error is None else deferred.errback(error)

        def cancelled(_: object) -> None:
            cancel()

        deferred: Deferred[Any] = Deferred(cancelled)
        return deferred, lambda value, error: self.post(lambda: fire(value, error))

    def spawn(self, work: Work[None], cancelled: Callable[[], object]) -> None:
        self.post(lambda: Deferred.fromCoroutine(work))

    def watch(self, node: Closable) -> None:
        """The node stays open while it flushes, for the program's own triggers may still send."""

        async def settle() -> None:
            with contextlib.suppress(CancelledError):
                await node._settle()

        def flush() -> object:
            self._trigger = None
            self._settling = Deferred.fromCoroutine(settle())
            return self._settling

        self._trigger = self.loop.reactor.addSystemEventTrigger("before", "shutdown", flush)

    def at_exit(self, node: Closable) -> None:
        node._report_left()

    def close(self) -> None:
        if self._trigger is not None:
            self.loop.reactor.removeSystemEventTrigger(self._trigger)
        if self._settling is not None:  # Its timer ends with the loop's clock.
            self.post(self._settling.cancel)
        super().close()
