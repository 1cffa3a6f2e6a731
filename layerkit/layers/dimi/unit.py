"""What all the DIMI channels of one node share. The node is their Dissemination Unit."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from layerkit.kernel import Context, Event, LayerkitError
from layerkit.kernel.bound_channel import BoundChannel
from layerkit.kernel.kernel import Kernel

from .names import CELL

if TYPE_CHECKING:
    from .tree import Tree

T = TypeVar("T")


class Unit:
    def __init__(self, node: Kernel) -> None:
        self.node = node
        self.trees: dict[str, Tree] = {}
        #: The names of the channels that the unit has opened by itself, to serve others.
        self.proxies: dict[str, None] = {}
        #: The application's channels that want the cell's channel open.
        self._keepers: dict[Context, None] = {}
        self._sessions: set[Context] = set()
        self._parts: dict[type, Any] = {}

    @classmethod
    def of(cls, ctx: Context) -> Unit:
        unit: Unit = ctx.node.services["dimi"]
        return unit

    @classmethod
    def attach(cls, ctx: Context) -> Unit:
        """Each session of the family does this as it opens, and `detach` as it closes."""
        if "dimi" not in ctx.node.services:
            ctx.node.services["dimi"] = cls(ctx.node)
        unit = cls.of(ctx)
        unit._sessions.add(ctx)
        return unit

    def detach(self, ctx: Context) -> None:
        self._sessions.remove(ctx)
        if self._keepers.pop(ctx, True) is None and not self._keepers:
            for name in self.proxies:
                self.close_proxy(name)
        if not self._sessions:
            del self.node.services["dimi"]

    def part(self, kind: type[T]) -> T:
        """The unit's one instance of `kind`."""
        if kind not in self._parts:
            self._parts[kind] = kind()
        part: T = self._parts[kind]
        return part

    @property
    def has_cell(self) -> bool:
        return bool(self._keepers)

    def keep_cell(self, ctx: Context) -> None:
        """Have the cell's channel open for as long as the channel of `ctx` is."""
        if ctx.channel not in self.proxies:
            self._keepers[ctx] = None
            self.open_proxy(ctx, CELL, [], ctx.notify)

    def open_proxy(
        self,
        ctx: Context,
        name: str,
        events: list[Event],
        failed: Callable[[LayerkitError], object],
    ) -> None:
        """Open a channel like that of `ctx`, unless it is open, and send `events` down it."""

        def start() -> None:
            if ctx.closed:
                return
            try:
                if name not in self.proxies:
                    self._open(ctx.bound, name)
                top = self.node.channels[name].contexts[0]
                for event in events:
                    self.node.attempt(lambda event=event: top.down(event))  # type: ignore[misc]
            except LayerkitError as error:
                self.close_proxy(name)
                ctx.soon(failed, error)

        # Channels open and close between events, and a context's timers run as events do.
        self.node.runtime.call_later(0, start)

    def close_proxy(self, name: str) -> None:
        def stop() -> None:
            if name in self.proxies and not (name == CELL and self._keepers):
                if name in self.node.channels:
                    self.node.close(self.node.channels[name])
                del self.proxies[name]

        self.node.runtime.call_later(0, stop)

    def _open(self, model: BoundChannel, name: str) -> None:
        self.proxies[name] = None
        try:
            self.node.open_like(model, name)
        except LayerkitError:
            del self.proxies[name]
            raise
