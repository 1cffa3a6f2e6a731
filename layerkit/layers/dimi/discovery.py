"""The `discovery` layer."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import attrs

from layerkit.kernel import (
    STOP,
    ChannelClose,
    ChannelInit,
    ConfigError,
    Context,
    Duration,
    Layer,
    Sendable,
    Stop,
    Timer,
    down,
    param,
    up,
)
from layerkit.layers.common.events import Ended

from . import events, names
from .directory import MAX_LEASE, MAX_TTL, Directory
from .errors import Found
from .unit import Unit
from .wire import Announcement, Answer, Query, Resource

#: The type under which members announce themselves, and the property that names their channel.
MEMBER, ROOT_URL = "DUBASE-ON-A-CHANNEL", "root-url"
#: Of one channel: resources that it announces, queries under way, and what each gathers.
MAX_ANNOUNCED, MAX_PENDING, MAX_FOUND = 256, 256, 256


class Sessions:
    """The unit's `discovery` sessions, by their channels' names."""

    def __init__(self) -> None:
        self.named: dict[str, Discovery] = {}


@attrs.define(eq=False)
class Discovery(Layer):
    """Finds resources in nearby cells, by leased announcements and queries with a TTL.

    Each cell has a directory and knows some neighbouring cells. Above `tree` it announces the
    unit as a member of its channel, and lets a unit that enters begin its search at a member
    nearby. It does nothing until it has neighbours, a directory, or `serve`, or is at a base.
    """

    provides = (events.Located, Announcement, Query, Answer)
    shareable = False

    neighbours: tuple[str, ...] = param((), "the bases of the cells next to this one")
    serve: bool = param(False, "keep a directory even with no neighbours")
    directory: str | None = param(None, "the unit whose directory to use, in place of its own")
    lease: Duration = param(60.0, "for which an announcement holds", least=0.1, most=MAX_LEASE)
    ttl: int = param(1, "cells that may lie between this one and one asked", least=0, most=MAX_TTL)
    timeout: Duration = param(1.0, "for which a query gathers answers", least=0.001)

    _ctx: Context = attrs.field(init=False)
    _unit: Unit = attrs.field(init=False)
    _own: Directory = attrs.field(init=False)
    _announced: dict[tuple[str, str], tuple[Resource, Timer]] = attrs.field(
        factory=dict, init=False
    )
    _pending: dict[int, dict[str, Resource]] = attrs.field(factory=dict, init=False)

    def __attrs_post_init__(self) -> None:
        self.neighbours = tuple(map(names.read_unit, self.neighbours))
        self.directory = self.directory and names.read_unit(self.directory)

    @up(ChannelInit)
    def start(self, event: ChannelInit, ctx: Context) -> None:
        self._ctx, self._unit = ctx, Unit.attach(ctx)
        self._own = self._unit.part(Directory)
        self._unit.part(Sessions).named[ctx.channel] = self
        if self.neighbours or self.serve:
            self._unit.keep_cell(ctx)

    @down(ChannelClose)
    def stop(self, event: ChannelClose, ctx: Context) -> None:
        for key in list(self._announced):
            self._withdraw(key)
        self._unit.part(Sessions).named.pop(ctx.channel, None)
        self._unit.detach(ctx)

    # For the tree

    @up(events.Entered)
    def entered(self, event: events.Entered, ctx: Context) -> None:
        if self._active and not event.leaf:
            charter, url = event.charter, names.url(names.own(ctx))
            properties = {ROOT_URL: names.url(charter.root)}
            self._announce(Resource(MEMBER, url, charter.description, self.lease, properties))

    @up(events.Idle, Ended)
    def left(self, event: events.Idle | Ended, ctx: Context) -> None:
        self._withdraw((MEMBER, names.url(names.own(ctx))))

    @up(events.Locate)
    def locate(self, event: events.Locate, ctx: Context) -> Stop:
        def done(found: list[Resource]) -> None:
            members = []
            for resource in found:
                with contextlib.suppress(ConfigError):
                    members.append(names.read_contact(resource.url, ctx.channel))
            ctx.down(events.Located(tuple(members)))

        if self.neighbours or self.directory:
            self._query(events.Find(MEMBER, {ROOT_URL: names.url(event.root)}), done)
        else:
            done([])
        return STOP

    # For the application

    @down(events.Announce)
    def announce(self, event: events.Announce, ctx: Context) -> Stop:
        self._check_active()
        if len(self._announced) >= MAX_ANNOUNCED and event.resource.lease > 0:
            raise ConfigError(f"a channel may announce {MAX_ANNOUNCED} resources at most")
        self._announce(event.resource)
        return STOP

    @down(events.Find)
    def find(self, event: events.Find, ctx: Context) -> Stop:
        self._check_active()
        if len(self._pending) >= MAX_PENDING:
            raise ConfigError(f"a channel may run {MAX_PENDING} queries at a time")
        self._query(event, lambda found: ctx.notify(Found(event.type, tuple(found))))
        return STOP

    # From other units

    @up(Announcement, Query, Answer)
    def receive(self, event: Announcement | Query | Answer, ctx: Context) -> Stop:
        if isinstance(event, Answer):
            self._gather(event)
        elif isinstance(event, Query):
            self._serve(event)
        elif not self._own.announce(event.resource, ctx.now):
            ctx.drop(event, "directory_full")
        return STOP

    def stats(self) -> dict[str, Any]:
        return {
            "announced": [url for _, url in self._announced],
            "directory": [each.url for each in self._own.current(self._ctx.now)],
        }

    @property
    def _active(self) -> bool:
        return self.directory is not None or self._unit.has_cell

    def _check_active(self) -> None:
        if not self._active:
            raise ConfigError(
                "`discovery` has no directory: set `neighbours`, `directory` or `serve`"
            )

    def _announce(self, resource: Resource) -> None:
        key = resource.type, resource.url
        if key in self._announced:
            self._announced.pop(key)[1].cancel()
        self._to_directory(Announcement(resource))
        if resource.lease > 0:
            period = min(resource.lease, MAX_LEASE) / 3
            timer = self._ctx.every(period, lambda: self._to_directory(Announcement(resource)))
            self._announced[key] = resource, timer

    def _withdraw(self, key: tuple[str, str]) -> None:
        if key in self._announced:
            self._announce(attrs.evolve(self._announced[key][0], lease=0.0))

    def _query(self, find: events.Find, done: Callable[[list[Resource]], object]) -> None:
        ctx, token = self._ctx, self._ctx.random.getrandbits(48)
        ttl = self.ttl if find.ttl is None else find.ttl
        timeout = self.timeout if find.timeout is None else find.timeout
        self._pending[token] = {}
        ctx.count("queries")
        ctx.after(timeout, lambda: done(list(self._pending.pop(token).values())))
        # The cell's own directory takes one off, so that its neighbours get `ttl` itself.
        self._to_directory(Query(names.own(ctx), token, ttl + 1, find.type, timeout, find.criteria))

    def _gather(self, answer: Answer) -> None:
        if (found := self._pending.get(answer.token)) is None:
            self._ctx.drop(answer, "late_answer")
            return
        for resource in answer.resources:
            if len(found) < MAX_FOUND:
                found[resource.url] = resource

    def _serve(self, query: Query) -> None:
        if not names.is_member(query.asker) or not 0 <= query.ttl <= MAX_TTL + 1:
            self._ctx.drop(query, "malformed")
            return
        before = self._own.note(query)
        if before is None and (found := self._own.matching(query, self._ctx.now)):
            self._send(query.asker, Answer(query.token, found))
        if query.ttl > (before or 0):
            for neighbour in self.neighbours:
                if neighbour != names.unit_of(query.source or query.asker):
                    self._send(names.cell_of(neighbour), attrs.evolve(query, ttl=query.ttl - 1))

    def _to_directory(self, event: Announcement | Query) -> None:
        if self.directory in (None, self._ctx.address):
            self.receive(event, self._ctx)
        else:
            self._send(names.cell_of(self.directory or ""), event)

    def _send(self, member: str, event: Sendable) -> None:
        event.to, event.source = member, None
        if names.unit_of(member) != self._ctx.address:
            self._ctx.down(event)
        elif isinstance(event, Answer):
            asker = self._unit.part(Sessions).named.get(names.name_of(member))
            (asker or self)._gather(event)
