"""What all the DIMI channels of one layerkit node, their Dissemination Unit, share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from layerkit.kernel import Context, Event, LayerkitError
from layerkit.kernel.context import Companion

from .member_state import MemberState
from .names import CELL

T = TypeVar("T")


class Unit:
    """The state that spans a unit's channels, and the proxy channels that it opens to serve others.

    It lives from the first DIMI session of the node to the last. A layer keeps its unit-wide state
    in a `part`. The proxy channels close with the last channel that called `keep_cell`.
    """

    def __init__(self, ctx: Context) -> None:
        self._runtime = ctx.runtime
        #: The state of each channel that has a `tree`, by name.
        self.states: dict[str, MemberState] = {}
        #: The channels that the unit has opened by itself to serve others, or is opening, by name.
        self.proxies: dict[str, Companion | None] = {}
        #: The application's channels that need the `CELL` channel to be open.
        self.cell_users: set[Context] = set()
        self._sessions: set[Context] = set()
        self._parts: dict[type, Any] = {}

    @classmethod
    def of(cls, ctx: Context) -> Unit:
        unit: Unit = ctx.services["dimi"]
        return unit

    @classmethod
    def attach(cls, ctx: Context) -> Unit:
        """The unit, for a session that is opening. The session must `detach` as it closes."""
        if "dimi" not in ctx.services:
            ctx.services["dimi"] = cls(ctx)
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
            del ctx.services["dimi"]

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
                    self._open(ctx, name)
                proxy = self.proxies[name]
                assert proxy is not None
                for event in events:
                    proxy.signal(event)
            except LayerkitError as error:
                self.close_proxy(name)
                ctx.soon(failed, error)

        # A channel cannot open inside a handler, and a timer of `ctx` would count as one.
        self._runtime.call_later(0, start)

    def close_proxy(self, name: str) -> None:
        def stop() -> None:
            if name in self.proxies and not (name == CELL and self.cell_users):
                if (proxy := self.proxies[name]) is not None:
                    proxy.close()
                del self.proxies[name]

        self._runtime.call_later(0, stop)

    def _open(self, ctx: Context, name: str) -> None:
        self.proxies[name] = None
        try:
            self.proxies[name] = ctx.open_companion(name)
        except LayerkitError:
            del self.proxies[name]
            raise
