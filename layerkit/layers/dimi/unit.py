"""What all the DIMI channels of one layerkit node, their Dissemination Unit, share."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from layerkit.kernel import Context, Event, LayerkitError
from layerkit.kernel.bound_channel import BoundChannel
from layerkit.kernel.kernel import Kernel

from .member_state import MemberState
from .names import CELL

T = TypeVar("T")


class Unit:
    """The state that spans a unit's channels, and the proxy channels that it opens to serve others.

    It lives from the first DIMI session of the node to the last. A layer keeps its unit-wide state
    in a `part`. The proxy channels close with the last channel that called `keep_cell`.
    """

    def __init__(self, node: Kernel) -> None:
        self.node = node
        #: The state of each channel that has a `tree`, by name.
        self.states: dict[str, MemberState] = {}
        #: The names of the channels that the unit has opened by itself, to serve others.
        self.proxies: dict[str, None] = {}
        #: The application's channels that need the `CELL` channel to be open.
        self.cell_users: set[Context] = set()
        self._sessions: set[Context] = set()
        self._parts: dict[type, Any] = {}

    @classmethod
    def of(cls, ctx: Context) -> Unit:
        unit: Unit = ctx.node.services["dimi"]
        return unit

    @classmethod
    def attach(cls, ctx: Context) -> Unit:
        """The unit, for a session that is opening. The session must `detach` as it closes."""
        if "dimi" not in ctx.node.services:
            ctx.node.services["dimi"] = cls(ctx.node)
        unit = cls.of(ctx)
        unit._sessions.add(ctx)
        return unit

    def detach(self, ctx: Context) -> None:
        self._sessions.remove(ctx)
        if self.cell_users == {ctx}:
            for name in self.proxies:
                self.close_proxy(name)
        self.cell_users.discard(ctx)
        if not self._sessions:
            del self.node.services["dimi"]

    def part(self, kind: type[T]) -> T:
        """The unit's one instance of `kind`, which is made on first use."""
        if kind not in self._parts:
            self._parts[kind] = kind()
        part: T = self._parts[kind]
        return part

    def keep_cell(self, ctx: Context) -> None:
        """Keep the `CELL` channel open for as long as the channel of `ctx` is."""
        if ctx.channel not in self.proxies:
            self.cell_users.add(ctx)
            self.open_proxy(ctx, CELL, [], ctx.notify)

    def open_proxy(
        self,
        ctx: Context,
        name: str,
        events: list[Event],
        failed: Callable[[LayerkitError], object],
    ) -> None:
        """Open a channel with the same stack as `ctx`, unless it is open; send `events` down it."""

        def start() -> None:
            if ctx.closed:
                return
            try:
                if name not in self.proxies:
                    self._open(ctx.bound, name)
                top = self.node.channels[name].contexts[0]
                for event in events:
                    self.node.attempt(functools.partial(top.down, event))
            except LayerkitError as error:
                self.close_proxy(name)
                ctx.soon(failed, error)

        # A channel cannot open inside a handler, and a timer of `ctx` would count as one.
        self.node.runtime.call_later(0, start)

    def close_proxy(self, name: str) -> None:
        def stop() -> None:
            if name in self.proxies and not (name == CELL and self.cell_users):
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
