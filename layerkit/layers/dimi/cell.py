"""A base's side of its cell: it is in channels for its nodes, and is the root of theirs."""

from __future__ import annotations

import itertools

import attrs

from layerkit.kernel import Context, Event, LayerkitError, Timer
from layerkit.layers.common.events import Join

from . import events, names
from .errors import CantCreateChannel, CantEnterChannel, DimiError
from .tree import Tree
from .unit import Unit
from .wire import Admitted, Charter, Denied, Enter, Open, Poll, Taken, Upload

#: Nodes that may wait for one channel to be entered, and contacts that each may give.
MAX_WAITING, MAX_CONTACTS = 4096, 16
#: Producers from other cells for which a base forwards. The oldest makes way.
MAX_VISITORS = 1024


@attrs.define(eq=False)
class Service:
    """One of the unit's channels, as its cell sees it."""

    contacts: tuple[str, ...] = ()
    charter: Charter | None = None
    joined: bool = False
    error: LayerkitError | None = None
    #: The nodes that await it, and the name by which each knows this base.
    waiting: dict[str, str] = attrs.Factory(dict)

    def serves(self, request: Enter, tree: Tree | None) -> bool:
        if self.error is not None:
            # A node that was away may still have the channel's last messages to fetch.
            returning = request.charter is not None and request.charter == self.charter
            return returning and tree is not None and not tree.gone
        if request.charter is not None and request.charter == self.charter:
            return True
        known = [*self.contacts, tree and tree.me, self.charter and self.charter.root]
        return any(contact in known for contact in request.contacts)


class Cell:
    """There is one for each unit. It speaks through the cell's channel, once that is open."""

    def __init__(self) -> None:
        self.services: dict[str, Service] = {}
        #: The context of `mobility` in the cell's channel, and whether the unit is a base.
        self.ctx: Context | None = None
        self.is_base = False
        self._numbers = itertools.count(1)
        self._visitors: dict[tuple[str, int], str] = {}

    def enter(self, request: Enter, node: str, ctx: Context) -> None:
        unit, contacts = Unit.of(ctx), request.contacts[:MAX_CONTACTS]
        if not self.is_base or not contacts or not all(map(names.is_member, contacts)):
            self._deny(node, CantEnterChannel(self._not_a_base(ctx)))
            return
        incarnation = request.charter.incarnation if request.charter else None
        orders: list[Event] = [events.Relay(request.persist, incarnation, request.since)]
        serving = (
            name
            for name, service in self.services.items()
            if name != names.CELL and service.serves(request, unit.trees.get(name))
        )
        if (name := next(serving, None)) is None:
            name = f"dimi-relay-{next(self._numbers)}"
            if request.charter is not None:
                contacts = (*contacts, request.charter.root)
            self.services[name] = Service(contacts)
            orders.append(Join(tuple(map(names.url, contacts))))
        service = self.services[name]
        if len(service.waiting) < MAX_WAITING:
            service.waiting[node] = request.base
        if name.startswith("dimi-relay-") and (name in unit.proxies or len(orders) > 1):
            unit.open_proxy(ctx, name, orders, lambda error: self._failed(name, error))
        self.review(name)

    def open(self, request: Open, node: str, ctx: Context) -> None:
        """The base's name for the channel is the node's own: `host:port/name`."""
        service = self.services.get(node)
        if not self.is_base or len(node.encode()) > names.MAX_NAME:
            reason = "the channel's name is too long" if self.is_base else self._not_a_base(ctx)
            self._deny(node, CantCreateChannel(reason))
        elif service is not None and service.error is not None:
            Unit.of(ctx).close_proxy(node)  # An earlier channel of that name; the node asks again.
        elif (
            service is not None
            and service.charter
            and service.charter.incarnation == request.charter.incarnation
        ):
            self._reply(node, Admitted(request.base, service.charter.root))
        else:
            service = self.services.setdefault(node, Service())
            service.waiting[node] = request.base
            order = events.Create(attrs.evolve(request.charter, producer=names.unit_of(node)))
            Unit.of(ctx).open_proxy(ctx, node, [order], lambda error: self._failed(node, error))

    def forward(self, upload: Upload | Poll, node: str, ctx: Context) -> None:
        """Pass a visiting producer's message to the base at which it created its channel."""
        if not self.is_base or not names.is_member(upload.root):
            ctx.drop(upload, "not_a_base")
            return
        key = upload.root, upload.incarnation
        if key not in self._visitors and len(self._visitors) >= MAX_VISITORS:
            del self._visitors[next(iter(self._visitors))]
        self._visitors[key] = node
        ctx.down(upload.copy_to(upload.root))

    def confirm(self, taken: Taken, root: str, ctx: Context) -> None:
        if (node := self._visitors.get((root, taken.incarnation))) is not None:
            ctx.down(taken.copy_to(node))

    def root_absent(self, root: str) -> None:
        for key in [each for each in self._visitors if each[0] == root]:
            self._reply(self._visitors.pop(key), Taken(key[1], 0, over=True))

    def review(self, name: str) -> None:
        """Answer the nodes that wait for this channel, if there is an answer."""
        service = self.services[name]
        if self.ctx is None or not (service.joined or service.error):
            return
        waiting, service.waiting = service.waiting, {}
        for node, base in waiting.items():
            if service.joined:
                self._reply(node, Admitted(base, f"{self.ctx.address}/{name}"))
            elif service.error is not None:
                self._deny(node, service.error)

    def _failed(self, name: str, error: LayerkitError) -> None:
        service = self.services.pop(name, None)
        kind = CantCreateChannel if names.is_member(name) else CantEnterChannel
        for node in service.waiting if service else [name] if names.is_member(name) else ():
            self._deny(node, kind(str(error)))

    def _deny(self, node: str, error: LayerkitError) -> None:
        kind = type(error) if isinstance(error, DimiError) else CantEnterChannel
        self._reply(node, Denied(kind.__name__, str(error)))

    def _reply(self, node: str, event: Admitted | Denied | Taken) -> None:
        if self.ctx is not None:
            self.ctx.down(event.copy_to(node))

    def _not_a_base(self, ctx: Context) -> str:
        return f"{ctx.address} is not a base: set `mobility.serve` there"


class Home:
    """The root of a node's channel. It takes each of the producer's messages once, in order."""

    def __init__(self, ctx: Context, charter: Charter, absence: float) -> None:
        self._ctx, self._incarnation, self._absence = ctx, charter.incarnation, absence
        self._count = 0
        self._via: str | None = None
        self._confirm_due = self._over = self._blocked = False
        self._heard = ctx.now
        self._watch: Timer = ctx.every(min(absence / 4, 1.0), self._check)

    def close(self) -> None:
        self._watch.cancel()

    def take(self, upload: Upload | Poll) -> None:
        ctx = self._ctx
        if upload.incarnation != self._incarnation or self._over:
            ctx.drop(upload, "channel_over")
            count = self._count if upload.incarnation == self._incarnation else 0
            ctx.down(Taken(upload.incarnation, count, over=True, to=upload.source))
            return
        self._via, self._heard = upload.source, ctx.now
        if isinstance(upload, Poll):
            self._end(gone=False) if upload.last else self._confirm(
                again=upload.count > self._count
            )
            return
        if upload.serial != self._count:
            ctx.drop(upload, "duplicate" if upload.serial < self._count else "out_of_order")
        else:
            self._count += 1
            ctx.down(events.Produce(upload.body, upload.produced))
        if not self._confirm_due:
            self._confirm_due = True
            ctx.after(0, self._confirm)

    def flow(self, *, blocked: bool) -> None:
        """While the consumers cannot keep up nothing is confirmed, and so the producer waits."""
        self._blocked = blocked
        self._confirm()

    def _confirm(self, *, again: bool = False) -> None:
        self._confirm_due = False
        if self._via is not None and not self._blocked:
            self._ctx.down(Taken(self._incarnation, self._count, again, to=self._via))

    def _check(self) -> None:
        if self._ctx.now - self._heard > self._absence:
            self._end(gone=True)

    def _end(self, *, gone: bool) -> None:
        self._over = True
        self.close()
        self._ctx.down(events.DestroyChannel(gone))
        self._ctx.down(events.Relay())
