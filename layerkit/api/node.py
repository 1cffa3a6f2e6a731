"""A node's whole behaviour, short of waiting: from arguments and files to open channels."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar, cast

import attrs

from layerkit.compose import declarations
from layerkit.config import live, loading, model, tree
from layerkit.config.formats import yaml
from layerkit.config.loading import StackSource
from layerkit.config.plan import ChannelPlan, Planner
from layerkit.config.problems import Problems, Where
from layerkit.discovery.entries import GivenContact, check_schemes, read_join
from layerkit.kernel import ChannelClosed, ConfigError, Event
from layerkit.kernel.bound_channel import BoundChannel, Session, needs_data
from layerkit.kernel.errors import nearest
from layerkit.kernel.kernel import Kernel
from layerkit.kernel.runtime import Runtime
from layerkit.storage.directory import DataDirectory
from layerkit.wire import address
from layerkit.wire.codec import codec_for

from .app import App
from .channel import ChannelCore
from .codec import Codec, checked
from .outbox import Gathering
from .setup import Setup

MAX_CHANNELS = 1024
MAX_NAME = 255

T = TypeVar("T")


class StackOptions(TypedDict, total=False):
    """The keyword arguments that go with a stack, wherever one is opened."""

    #: Contacts, which are members through which to join, or sources of them: `local:NAME`,
    #: `dir:PATH`, `host:7000-7009` or a function. Without any, the channel is ready at once.
    join: GivenContact | Iterable[GivenContact] | None
    #: Parameters by `session.parameter`, over those in the file.
    settings: Mapping[str, Any] | None
    #: Classes, or `module:Class`, for layer names in the file.
    layers: Mapping[str, Any] | None
    #: Turns what is sent into payloads, and payloads into what is received.
    codec: Codec | None
    #: The directory in which the layers keep state. One channel at a time can have it.
    data: str | os.PathLike[str] | None


class NodeOptions(StackOptions, total=False):
    """The keyword arguments that go with a new node."""

    #: Where to listen; by default a free port on loopback. Of a range, it is the first free port.
    listen: str | None
    #: The address by which peers reach this node, if it is not the one that it listens on.
    advertise: str | None
    #: Where to serve a live page about the node; by default, nowhere.
    monitor: str | None
    #: More host names by which the monitor may be asked for, such as a service's.
    monitor_hosts: str | Iterable[str] | None


class NodeCore:
    """Loads stacks, has them planned and validated, and opens them in the kernel. A channel opens
    whole or not at all."""

    def __init__(self, runtime: Runtime, options: NodeOptions) -> None:
        listen, advertise = options.get("listen"), options.get("advertise")
        ports = None if listen is None else _checked("listen", address.port_range, listen)
        listen = None if listen is None else _address("listen", ports.start if ports else listen)
        advertise = None if advertise is None else _address("advertise", advertise)
        if advertise is not None and address.is_wildcard(advertise):
            raise ConfigError(f"advertise: peers cannot reach the wildcard {advertise}")
        self.kernel = Kernel(runtime, listen, advertise)
        self.kernel.identity.ports = ports.numbers if ports else None
        self.channels: dict[str, ChannelCore] = {}
        self.gathering = Gathering()
        self.closing = False
        self._options = StackOptions(
            join=cast(Any, read_join(options.get("join"))),
            settings=options.get("settings"),
            layers=options.get("layers"),
            codec=checked(options.get("codec")),
            data=options.get("data"),
        )
        self._document = model.Document()
        if (monitor := options.get("monitor")) is not None:
            self._serve_monitor(
                _checked("monitor", address.normal, monitor), _hosts(options.get("monitor_hosts"))
            )
        elif options.get("monitor_hosts"):
            raise ConfigError("monitor_hosts: there is no monitor: give `monitor` too")

    def open_all(self, stack: StackSource | None, setup: Setup) -> None:
        """Open every initialized channel of the node's own file."""
        if stack is not None:
            problems = Problems()
            self._document = loading.load(stack, problems)
            wanted = [each for each in self._document.channels if each.initialized]
            self._open(self._document, wanted, self._options, problems, setup)

    def open_first(self, stack: StackSource, name: str | None, setup: Setup) -> ChannelCore:
        """Open the one channel of a node that was made for it."""
        return self.open(stack, name, self._options, setup)

    def open(
        self, stack: StackSource, name: str | None, options: StackOptions, setup: Setup
    ) -> ChannelCore:
        """Open one channel. It takes the node's contacts, codec and data directory unless it has
        its own."""
        layers = {**(self._options["layers"] or {}), **(options.get("layers") or {})}
        join = self._options["join"] if options.get("join") is None else options["join"]
        codec = checked(options.get("codec")) or self._options["codec"]
        given = StackOptions(
            join=join, settings=options.get("settings"), layers=layers, codec=codec
        )
        given["data"] = options.get("data", self._options["data"])
        problems = Problems()
        own = isinstance(stack, str) and stack in self._document.stacks
        document = self._document if own else loading.load(stack, problems)
        if not document.stacks:
            problems.check()
        if own:
            spec = model.ChannelSpec(name or model.DEFAULT, str(stack))
        else:
            spec = choose_channel(document, name)
        return self._open(document, [spec], given, problems, setup)[0]

    def channel(self, name: str, setup: Setup) -> ChannelCore:
        """An open channel, or one from the node's file, which is opened now."""
        if name in self.kernel.channels:
            setup.check(self.channels[name].properties)
            self.channels[name].app.attach(setup)
            return self.channels[name]
        declared = [each for each in self._document.channels if each.name == name]
        if not declared:
            names = {*self.kernel.channels, *(each.name for each in self._document.channels)}
            raise ConfigError(f"this node has no channel `{name}`{nearest(name, names)}")
        spec = next((each for each in declared if each.initialized), declared[0])
        sessions = self._document.stacks[spec.stack].sessions
        names = {"app", *(each.name for each in sessions)}
        settings = (self._options["settings"] or {}).items()
        ours = {key: value for key, value in settings if key.rsplit(".", 1)[0] in names}
        options = self._options | StackOptions(settings=ours)
        return self._open(self._document, [spec], options, Problems(), setup)[0]

    def _serve_monitor(self, listen: str, hosts: list[str]) -> None:
        raise ConfigError("monitor: a simulated node has none; use `layerkit sim --report`")

    def _open(
        self,
        document: model.Document,
        specs: Sequence[model.ChannelSpec],
        options: StackOptions,
        problems: Problems,
        setup: Setup,
    ) -> list[ChannelCore]:
        self._make_room(len(specs))
        contacts = read_join(options.get("join"))
        plans = plan(document, specs, options, problems, self.kernel.shared)
        problems.check()
        for each in plans:
            setup.check(declarations.properties(each.stack))
        if plans:
            self._check_addresses(plans, contacts)
        for warning in problems.warnings:
            self.kernel.runtime.log.warning("%s", warning)
        opened: list[ChannelCore] = []
        try:
            for each in plans:
                opened.append(self._start(each, options, setup))
                self.kernel.attempt(lambda: opened[-1].app.join(contacts))
        except BaseException:
            for channel in opened:
                self.kernel.close(channel.bound)
            raise
        return opened

    def _check_addresses(self, plans: list[ChannelPlan], contacts: tuple[Any, ...]) -> None:
        """Refuse an address of a form that none of these stacks takes."""
        schemes = {name for each in plans for _, layer in each.stack for name in layer.schemes}
        identity = self.kernel.identity
        for what, given in (("listen", identity.listen), ("advertise", identity.advertise)):
            if given is not None:
                _checked(what, functools.partial(address.normal, schemes=schemes), given)
        properties = {name for each in plans for name in declarations.properties(each.stack)}
        check_schemes(contacts, schemes, properties)

    def _open_companion(self, model: BoundChannel, name: str) -> _Companion:
        self._make_room(1)
        sessions = [
            each
            if each.share is not None
            else Session(each.name, type(each.layer)(**each.arguments), None, each.arguments)
            for each in (ctx.session for ctx in model.listed)
        ]
        return _Companion(self._start(ChannelPlan(name, sessions), {}, Setup()))

    def _make_room(self, count: int) -> None:
        if self.closing:
            raise ChannelClosed("the node is closed")
        if len(self.channels) > 2 * len(self.kernel.channels):  # Most of them have closed.
            self.channels = {name: self.channels[name] for name in self.kernel.channels}
        if len(self.kernel.channels) + count > MAX_CHANNELS:
            raise ConfigError(f"a node may have {MAX_CHANNELS} channels at most")

    def _start(self, plan: ChannelPlan, options: StackOptions, setup: Setup) -> ChannelCore:
        def equip(bound: BoundChannel) -> None:
            made.append(channel := ChannelCore(kernel, bound))
            channel.app.gathering = self.gathering
            channel.app.setup, channel.app.codec = setup, options.get("codec")
            bound.configure = live.configure
            bound.open_companion = functools.partial(self._open_companion, bound)
            uses = {each.layer.store_use: each.name for each in reversed(plan.sessions)}
            if (path := options.get("data")) is not None:
                may_wait = "if free" in uses and "required" not in uses
                top = bound.contexts[0]
                bound.storage = DataDirectory(top, _path(path), channel.store_failed, may_wait)
            elif name := uses.get("required") or uses.get("if free"):
                raise needs_data(name)

        made: list[ChannelCore] = []
        kernel, (app, *listed) = self.kernel, plan.sessions
        fronts = [
            Session(app.name, front(), is_listed=False, counters=app.counters)
            for front in dict.fromkeys(each.layer.front for each in listed)
            if front is not None
        ]
        sessions = [app, *fronts, *listed]
        declared = (declarations.declared_events(type(each.layer)) for each in sessions)
        codec = codec_for(tuple(kind for kinds in declared for kind in kinds))
        below = list(declarations.properties_below(plan.stack))
        kernel.open(plan.name, sessions, codec, below[:1] * len(fronts) + below, equip)
        channel = self.channels[plan.name] = made[0]
        bound = kernel.identity.bound
        exposed = bound is not None and kernel.runtime.exposed(bound)
        if exposed and "secure" not in channel.properties:
            kernel.runtime.log.warning(
                "channel %s listens on %s with neither TLS nor `secure`: anyone who can reach "
                "that address can read, send and join",
                plan.name,
                bound,
            )
        return channel


class _Companion:
    def __init__(self, core: ChannelCore) -> None:
        self._core = core

    def signal(self, event: Event) -> None:
        self._core.node.attempt(lambda: self._core.app.ctx.down(event))

    def close(self) -> None:
        self._core.node.close(self._core.bound)


def plan(
    document: model.Document,
    specs: Sequence[model.ChannelSpec],
    options: StackOptions,
    problems: Problems,
    running: Mapping[Any, Any] | None = None,
) -> list[ChannelPlan]:
    """Sessions for these channels. Mistakes go to `problems`."""
    given = tree.from_python(options.get("settings"), Where("settings"))
    overrides = yaml.read_settings(given.entries("`settings`", problems), problems)
    for spec in specs:
        if not isinstance(spec.name, str) or not 0 < len(spec.name.encode()) <= MAX_NAME:
            problems.error(spec.where, f"a channel's name is a text of 1 to {MAX_NAME} bytes")
    layers = options.get("layers") or {}
    return Planner(document, App, problems, layers, overrides, running or {}).plan(specs)


def choose_channel(document: model.Document, name: str | None) -> model.ChannelSpec:
    """The channel that `name` picks from a file. A file's only channel takes any name."""
    named = [each for each in document.channels if each.name == (name or model.DEFAULT)]
    candidates = named or document.channels
    candidates = [each for each in candidates if each.initialized] or candidates
    if not candidates:
        candidates = [model.ChannelSpec(model.DEFAULT, stack) for stack in document.stacks]
        candidates = [each for each in candidates if each.stack == name] or candidates
    if len(candidates) > 1 and not named:
        names = [each.name for each in document.channels] or document.stacks
        raise ConfigError(
            f"{document.source}: choose one of its channels or stacks by name"
            f"{nearest(name or '', names)}"
        )
    return candidates[0] if name is None else attrs.evolve(candidates[0], name=name)


def _address(what: str, text: str) -> str:
    """Which schemes there are is not known until a stack has been loaded."""
    return text if address.scheme_of(text) else _checked(what, address.normal, text)


def _checked(what: str, read: Callable[[str], T], text: str) -> T:
    try:
        return read(text)
    except ConfigError as error:
        raise ConfigError(f"{what}: {error}") from None


def _path(given: Any) -> str:
    path = os.fspath(given) if isinstance(given, str | os.PathLike) else None
    if not isinstance(path, str) or not path or "\0" in path:
        raise ConfigError(f"data: give the path of a directory, not {given!r:.80}")
    return path


def _hosts(given: str | Iterable[str] | None) -> list[str]:
    hosts = [given] if isinstance(given, str) else list(given or ())
    for host in hosts:
        if not isinstance(host, str) or not re.fullmatch(r"(\*\.)?[\w-]+(\.[\w-]+)*\.?", host):
            raise ConfigError(
                f"monitor_hosts: {host!r} is not a host name: write it without a scheme or port, "
                "as in shop.example or *.shop.example"
            )
    return hosts
