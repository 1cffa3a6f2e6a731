"""Stands in for `primary` on an operator's node, which talks to members without becoming one."""

from __future__ import annotations

from collections.abc import Callable

import attrs

from layerkit import events
from layerkit.kernel import STOP, Context, Event, Stop, down, up

from .layer import Primary
from .wire import Inquiry, Status


@attrs.define
class Inquire(Event):
    """Down: ask the contacts and these `members` for their `Status`, and pass each to `answer`."""

    answer: Callable[[Status], object]
    members: tuple[str, ...] = ()


@attrs.define
class OrderReset(Event):
    """Down: have this member signal `Reset`."""

    member: str


@attrs.define
class Operator(Primary):
    """It keeps `Join` from the layer `group`, so this node enters no view and never has a vote."""

    _contacts: tuple[str, ...] = attrs.field(default=(), init=False)
    _answer: Callable[[Status], object] = attrs.field(default=bool, init=False)

    @down(events.Join, events.ContactsChanged)
    def join(self, event: events.Join | events.ContactsChanged, ctx: Context) -> Stop:  # type: ignore[override]
        self._contacts = event.contacts
        return STOP

    @down(Inquire)
    def inquire(self, event: Inquire, ctx: Context) -> Stop:
        self._answer = event.answer
        for name in {*self._contacts, *event.members}:
            ctx.down(Inquiry(to=name))
        return STOP

    @down(OrderReset)
    def order_reset(self, event: OrderReset, ctx: Context) -> Stop:
        ctx.down(Inquiry(resets=True, to=event.member))
        return STOP

    @up(Status)
    def status(self, event: Status, ctx: Context) -> Stop:
        self._answer(event)
        return STOP
