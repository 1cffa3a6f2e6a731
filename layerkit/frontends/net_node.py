"""A `NodeCore` on real sockets, and the order in which its parts shut down."""

from __future__ import annotations

import functools
from collections.abc import Callable

from layerkit.api.channel import CLOSE_TIMEOUT, ChannelCore
from layerkit.api.node import NodeCore, NodeOptions
from layerkit.kernel.errors import missing_extra
from layerkit.net.loops import Loop
from layerkit.net.runtime import NetRuntime


class NetNode(NodeCore):
    def __init__(self, loop: Loop, options: NodeOptions) -> None:
        self.runtime = NetRuntime(loop)
        super().__init__(self.runtime, options)
        #: How many messages were left when it closed.
        self.left: int | None = None
        self._when_closed: list[Callable[[int], object]] = []
        #: Fetches the sends that are still on their way from other threads.
        self.before_close: Callable[[], object] = lambda: None

    def close_channel(
        self, channel: ChannelCore, timeout: float, done: Callable[[int], object]
    ) -> None:
        """Call `done` with the messages left, once the channel and its sockets have closed."""
        if self.left is not None:
            done(channel.left or 0)
        else:
            channel.closing = True
            self.before_close()
            channel.close(timeout, lambda: self.runtime.when_quiet(lambda: done(channel.left or 0)))

    def close(self, timeout: float, done: Callable[[int], object]) -> None:
        if self.left is not None:
            done(self.left)
            return
        self._when_closed.append(done)
        if self.closing:
            return
        self.closing = True
        channels = [each for each in self.channels.values() if each.left is None]
        for channel in channels:
            channel.closing = True
        self.before_close()
        remaining = len(channels) + 1

        def finish() -> None:
            self.left = sum(each.left or 0 for each in channels)
            for waiter in self._when_closed:
                waiter(self.left)

        def one_closed() -> None:
            nonlocal remaining
            remaining -= 1
            if not remaining:
                if (monitor := self.kernel.services.pop("monitor", None)) is not None:
                    monitor.close()
                self.runtime.abort_streams()
                self.runtime.when_quiet(finish)

        for channel in channels:
            channel.close(timeout, one_closed)
        one_closed()

    def _serve_monitor(self, listen: str, hosts: list[str]) -> None:
        try:
            from .monitor.server import Monitor
        except ImportError:
            raise missing_extra("the monitor", "prometheus-client", "monitor") from None
        close = functools.partial(self.close_channel, timeout=CLOSE_TIMEOUT, done=bool)
        self.kernel.services["monitor"] = Monitor(self, self.runtime, listen, hosts, close)
