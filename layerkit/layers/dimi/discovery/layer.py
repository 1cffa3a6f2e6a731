"""Announces this unit's resources, runs its queries, and serves those of other units."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import attrs

from layerkit.events import Ended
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
from layerkit.layers.common.naming import NameWatch, is_own

from .. import events, names
from ..errors import Found
from ..unit import Unit
from ..wire import Announcement, Answer, Query, Resource
from .directory import MAX_LEASE, MAX_TTL, Directory

#: The type under which members announce themselves, and the property that names their channel.
MEMBER, ROOT_URL = "DUBASE-ON-A-CHANNEL", "root-url"
#: Limits for one channel: resources announced, queries under way, and results of one query.
MAX_ANNOUNCED, MAX_PENDING, MAX_FOUND = 256, 256, 256

_Key = tuple[str, str]


class LocalAskers(dict[str, Callable[[Answer], None]]):
    """For each of the unit's channels, by name, the function that takes answers to its queries."""


@attrs.define(eq=False)
class DiscoveryLayer(Layer):
    """Finds resources in nearby cells, by leased announcements and queries with a TTL.

    Each cell has a directory and knows some neighbouring cells. Above `tree` it announces the
    unit as a member of its channel, and adds nearby members to a joining unit's search for a
    parent. It does nothing unless `neighbours`, `directory` or `serve` is set, or it is at a base.
    """

    provides = (events.Located, Announcement, Query, Answer)
    hides = ()
    shareable = False

    neighbours: tuple[str, ...] = param((), "addresses of the bases of the adjacent cells")
    serve: bool = param(False, "keep a directory even with no neighbours")
    directory: str | None = param(None, "address of a unit whose directory it uses, not its own")
    lease: Duration = param(60.0, "time until an announcement expires", least=0.1, most=MAX_LEASE)
    ttl: int = param(1, "hops a query goes beyond the adjacent cells", least=0, most=MAX_TTL)
    timeout: Duration = param(1.0, "time for which a query collects answers", least=0.001)

    _ctx: Context = attrs.field(init=False)
    _unit: Unit = attrs.field(init=False)
    _names: NameWatch = attrs.field(init=False)
    _directory: Directory = attrs.field(init=False)
    #: Each announced resource and the timer that renews it, by type and URL.
    _announced: dict[_Key, tuple[Resource, Timer]] = attrs.field(factory=dict, init=False)
    _pending: dict[int, dict[str, Resource]] = attrs.field(factory=dict, init=False)

    def __attrs_post_init__(self) -> None:
        self.neighbours = tuple(map(names.read_unit, self.neighbours))
        self.directory = self.directory and names.read_unit(self.directory)

    @up(ChannelInit)
    def start(self, event: ChannelInit, ctx: Context) -> None:
        self._ctx, self._unit = ctx, Unit.attach(ctx)
        self._directory = self._unit.part(Directory)
        self._unit.part(LocalAskers)[ctx.channel] = self._collect
        given = [*self.neighbours, *([self.directory] if self.directory else [])]
        self._names = NameWatch(ctx, given, self._moved)
        if self.neighbours or self.serve:
            self._unit.keep_cell(ctx)
        ctx.down(events.LayerPresent("discovery"))

    @down(ChannelClose)
    def stop(self, event: ChannelClose, ctx: Context) -> None:
        for key in list(self._announced):
            self._withdraw(key)
        self._unit.part(LocalAskers).pop(ctx.channel, None)
        self._unit.detach(ctx)

    # For the tree

    @up(events.Entered)
    def entered(self, event: events.Entered, ctx: Context) -> None:
        if self._active and not event.leaf:
            descriptor, url = event.descriptor, names.url(names.own(ctx))
            properties = {ROOT_URL: names.url(descriptor.root)}
            self._announce(Resource(MEMBER, url, descriptor.description, self.lease, properties))

    @up(events.LeftTree, Ended)
    def left(self, event: events.LeftTree | Ended, ctx: Context) -> None:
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

    @down(events.Announce, events.Find)
    def request(self, event: events.Announce | events.Find, ctx: Context) -> Stop:
        if not self._active:
            cure = "set `neighbours`, `directory` or `serve`"
            raise ConfigError(f"`discovery` has no directory: {cure}")
        if isinstance(event, events.Announce):
            if len(self._announced) >= MAX_ANNOUNCED and event.resource.lease > 0:
                raise ConfigError(f"a channel may announce {MAX_ANNOUNCED} resources at most")
            self._announce(event.resource)
        else:
            if len(self._pending) >= MAX_PENDING:
                raise ConfigError(f"a channel may run {MAX_PENDING} queries at a time")
            self._query(event, lambda found: ctx.notify(Found(event.type, tuple(found))))
        return STOP

    # From other units

    @up(Announcement, Query, Answer)
    def receive(self, event: Announcement | Query | Answer, ctx: Context) -> Stop:
        if isinstance(event, Answer):
            self._collect(event)
        elif isinstance(event, Query):
            self._serve(event)
        elif not self._directory.announce(event.resource, ctx.now):
            ctx.drop(event, "directory_full")
        return STOP

    def stats(self) -> dict[str, Any]:
        return {
            "announced": [url for _, url in self._announced],
            "directory": [each.url for each in self._directory.current(self._ctx.now)],
        }

    @property
    def _active(self) -> bool:
        return self.directory is not None or bool(self._unit.cell_users)

    def _announce(self, resource: Resource) -> None:
        key = resource.type, resource.url
        if key in self._announced:
            _, renewal = self._announced.pop(key)
            renewal.cancel()
        self._to_directory(Announcement(resource))
        if resource.lease > 0:
            period = min(resource.lease, MAX_LEASE) / 3
            timer = self._ctx.every(period, lambda: self._to_directory(Announcement(resource)))
            self._announced[key] = resource, timer

    def _withdraw(self, key: _Key) -> None:
        if key in self._announced:
            resource, _ = self._announced[key]
            self._announce(attrs.evolve(resource, lease=0.0))

    def _query(self, find: events.Find, done: Callable[[list[Resource]], object]) -> None:
        ctx, token = self._ctx, self._ctx.random.getrandbits(48)
        ttl = self.ttl if find.ttl is None else find.ttl
        timeout = self.timeout if find.timeout is None else find.timeout
        self._pending[token] = {}
        ctx.count("queries")
        ctx.after(timeout, lambda: done(list(self._pending.pop(token).values())))
        # The cell's own directory subtracts one, so that its neighbours get `ttl` itself.
        self._to_directory(Query(names.own(ctx), token, ttl + 1, find.type, timeout, find.criteria))

    def _collect(self, answer: Answer) -> None:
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
        before = self._directory.note(query)
        if before is None and (found := self._directory.matching(query, self._ctx.now)):
            self._send(query.asker, Answer(query.token, found))
        if query.ttl > (before or 0):
            for neighbour in self.neighbours:
                places = neighbour, *self._names.addresses[neighbour]
                asked_us = names.unit_of(query.source or query.asker) in places
                if not asked_us and not self._is_self(neighbour):
                    self._send(names.cell_of(neighbour), attrs.evolve(query, ttl=query.ttl - 1))

    def _is_self(self, unit: str) -> bool:
        return any(is_own(self._ctx, each) for each in (unit, *self._names.addresses[unit]))

    def _moved(self, name: str) -> None:
        if name == self.directory:
            for resource, _ in self._announced.values():
                self._to_directory(Announcement(resource))

    def _to_directory(self, event: Announcement | Query) -> None:
        if self.directory is None or self._is_self(self.directory):
            self.receive(event, self._ctx)
        else:
            self._send(names.cell_of(self.directory), event)

    def _send(self, member: str, event: Sendable) -> None:
        event.to, event.source = member, None
        if names.unit_of(member) != self._ctx.address:
            self._ctx.down(event)
        elif isinstance(event, Answer):
            collect = self._unit.part(LocalAskers).get(names.name_of(member), self._collect)
            collect(event)
