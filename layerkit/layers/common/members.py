"""Turns changes of the members into a series of views."""

from __future__ import annotations

from typing import Any

from layerkit.events import NewView, View
from layerkit.kernel import Context


class ViewSeries:
    """Gathers changes to the members, and announces them as views."""

    def __init__(self, ctx: Context) -> None:
        self._ctx = ctx
        self._metas: dict[str, Any] = {}
        self._incarnations: dict[str, int] = {}
        self._joined: dict[str, None] = {}
        self._left: dict[str, None] = {}

    def put(self, member: str, incarnation: int, meta: Any) -> None:
        if self._incarnations.get(member) == incarnation:
            return
        self.remove(member)
        if member in self._left:
            self.publish()
        self._metas[member], self._incarnations[member] = meta, incarnation
        self._joined[member] = None

    def remove(self, member: str) -> None:
        if member in self._joined:
            self.publish()
        if member in self._metas:
            del self._metas[member], self._incarnations[member]
            self._left[member] = None

    def publish(self, *, even_if_same: bool = False) -> None:
        if self._joined or self._left or even_if_same:
            view = View(self._metas, tuple(self._joined), tuple(self._left))
            self._joined, self._left = {}, {}
            self._ctx.up(NewView(view, dict(self._incarnations)))
