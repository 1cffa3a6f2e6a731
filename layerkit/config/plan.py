"""Turns a document's channels into sessions that are ready to open, or says why it cannot."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import attrs

from layerkit.compose import cures, declarations, doubts, validation
from layerkit.compose.validation import StackFault
from layerkit.kernel import Layer
from layerkit.kernel.bound_channel import Session
from layerkit.kernel.errors import nearest
from layerkit.properties import TRANSPORT
from layerkit.toolkit import BoundedMap

from . import appia, catalogue, values
from .includes import MAX_LAYERS
from .model import ChannelSpec, Document, SessionSpec
from .problems import Problems, Where
from .tree import Item

#: The session on top of every channel, which stands for the application.
APP = "app"


@attrs.frozen
class ChannelPlan:
    name: str
    #: Top first, beginning with the application's.
    sessions: list[Session]
    #: The sessions that run further down than they were listed.
    moves: Mapping[str, validation.Move] = attrs.field(factory=dict, kw_only=True)

    @property
    def stack(self) -> declarations.Stack:
        return [(each.name, each.layer) for each in self.sessions]


@attrs.frozen
class _Layout:
    """What validation has found out about a stack that works."""

    order: list[str]
    moves: Mapping[str, validation.Move]
    #: Each with the name of the session that it concerns.
    warnings: list[tuple[str, str]]
    has_transport: bool


#: By `_likeness`, so that the nodes of a simulation do not each validate the same stack.
_layouts: BoundedMap[Hashable, _Layout] = BoundedMap(64)


@attrs.define(eq=False)
class _Draft:
    """A session while its settings are gathered from the channels that share it."""

    spec: SessionSpec
    layer: type[Layer] | None
    share: Hashable | None
    arguments: dict[str, Any] = attrs.Factory(dict)
    faulty: bool = False
    session: Session | None = None


@attrs.define
class Planner:
    """Finds each session's layer, merges its settings from every place that gives some, and
    validates each stack. It goes on after a mistake, so that all are reported at once."""

    document: Document
    #: The layer of the `app` session.
    top: type[Layer]
    problems: Problems
    #: Classes for names in the document, and settings that override the document's.
    layers: Mapping[str, Any] = attrs.Factory(dict)
    overrides: Mapping[str, Item] = attrs.Factory(dict)
    #: The shared sessions that the node already has.
    running: Mapping[Hashable, Session] = attrs.Factory(dict)
    _shared: dict[Hashable, _Draft] = attrs.field(factory=dict, init=False)
    #: Names in the file whose sessions have been folded into others.
    _folded: set[str] = attrs.field(factory=set, init=False)

    def plan(self, channels: Sequence[ChannelSpec]) -> list[ChannelPlan]:
        """The channels that can work. What is wrong with the others goes to `problems`."""
        seen: set[str] = set()
        for channel in channels:
            if channel.name in seen:
                self.problems.error(channel.where, f"two channels are named `{channel.name}`")
            seen.add(channel.name)
        drafts = [(channel, self._draft(channel)) for channel in channels]
        names = {draft.spec.name for _, stack in drafts for draft in stack}
        if names:
            self._check_names(self.overrides, names | self._folded, self.problems.error)
        plans = (self._finish(channel, stack) for channel, stack in drafts if stack)
        return [plan for plan in plans if plan is not None]

    def _draft(self, channel: ChannelSpec) -> list[_Draft]:
        stack = self.document.stacks.get(channel.stack)
        if stack is None:
            hint = nearest(channel.stack, self.document.stacks)
            if channel.stack:
                self.problems.error(channel.where, f"there is no stack `{channel.stack}`{hint}")
            return []
        if len(stack.sessions) > MAX_LAYERS:
            self.problems.error(stack.where, f"a stack may have {MAX_LAYERS} layers at most")
            return []
        sessions, aliases = appia.fold(stack.sessions, self.problems)
        self._folded.update(aliases)
        specs = _distinct(sessions, self.problems)
        if not specs or specs[0].layer != APP:
            taken = any(spec.name == APP for spec in specs)
            specs.insert(0, SessionSpec(APP, f"{APP}-top" if taken else APP, where=stack.where))
        complain = self.problems.warn if channel.is_xml else self.problems.error
        self._check_names(channel.settings, {*aliases, *(spec.name for spec in specs)}, complain)
        for name in [each for each in channel.settings if aliases.get(each, "") is None]:
            self.problems.warn(channel.settings[name].where, f"`{name}` is not needed or used here")
        return [self._session(spec, channel, aliases, top=spec is specs[0]) for spec in specs]

    def _check_names(
        self, settings: Mapping[str, Item], names: set[str], complain: Callable[[Where, str], None]
    ) -> None:
        for name in settings.keys() - names:
            text = f"there is no session `{name}` to set{nearest(name, names)}"
            complain(settings[name].where, text)

    def _session(
        self,
        spec: SessionSpec,
        channel: ChannelSpec,
        aliases: Mapping[str, str | None],
        *,
        top: bool,
    ) -> _Draft:
        layer = self.top if top else self._find(spec)
        share: Hashable | None = None
        if spec.sharing == "global" and not top:
            share = ("global", spec.name)
        elif spec.sharing == "label" and channel.label is not None and not top:
            share = ("label", channel.label, spec.name)
        draft = _Draft(spec, layer, share)
        if share is not None:
            draft = self._shared.setdefault(share, draft)
        if layer is None:
            draft.faulty = True
            return draft
        if share is not None and not layer.shareable:
            self._conflict(draft, spec.where, "can serve one channel only: make it private")
            return draft
        running = self.running.get(share)
        if layer is not (type(running.layer) if running else draft.layer):
            self._conflict(draft, spec.where, "is of different layers in different channels")
            return draft
        given = dict(spec.parameters) | (_memory(channel) if top else {})
        for settings in (channel.settings, self.overrides):
            for name, item in settings.items():
                given |= item.value if aliases.get(name, name) == spec.name else {}
        given = appia.translate(str(spec.layer), given, values.parameters(layer), self.problems)
        for key, item in given.items():
            read = values.read_arguments(layer, {key: item}, f"`{spec.name}`", self.problems)
            draft.faulty |= not read
            for name, value in read.items():
                held = running.arguments if running else draft.arguments
                default = values.parameters(layer)[name].default if running else value
                if share is not None and held.get(name, default) != value:
                    self._conflict(draft, item.where, f"already has another `{name}`")
                draft.arguments[name] = value
        return draft

    def _conflict(self, draft: _Draft, where: Where, text: str) -> None:
        draft.faulty = True
        self.problems.error(where, f"the shared session `{draft.spec.name}` {text}")

    def _find(self, spec: SessionSpec) -> type[Layer] | None:
        try:
            return catalogue.find_layer(spec.layer, spec.where.folder, self.layers)
        except catalogue.NotFound as error:
            self.problems.error(spec.where, str(error))
            return None

    def _finish(self, channel: ChannelSpec, drafts: list[_Draft]) -> ChannelPlan | None:
        for draft in drafts:
            if draft.session is None and not draft.faulty:
                draft.session = self.running.get(draft.share) or self._make(draft)
                draft.faulty = draft.session is None
        sessions = [draft.session for draft in drafts if draft.session is not None]
        if len(sessions) < len(drafts):
            return None
        listed = ChannelPlan(channel.name, sessions).stack
        places = {draft.spec.name: draft.spec.where for draft in drafts}
        likeness = _likeness(sessions)
        if (layout := _layouts.get(likeness)) is None:
            if faults := validation.faults(listed):
                self._refuse(listed, faults, places)
                return None
            layout = _lay_out(listed)
            if likeness is not None:
                _layouts[likeness] = layout
        for name, text in layout.warnings:
            self.problems.warn(places[name], text)
        if not layout.has_transport:
            text = "the stack has no transport, so nothing leaves the node: end it with `tcp`"
            self.problems.warn(drafts[-1].spec.where, text)
        by_name = {session.name: session for session in sessions}
        return ChannelPlan(
            channel.name, [by_name[name] for name in layout.order], moves=layout.moves
        )

    def _refuse(
        self, stack: declarations.Stack, faults: list[StackFault], places: Mapping[str, Where]
    ) -> None:
        """The cure is for the whole stack, and is given with the first fault."""
        known = catalogue.shipped_layers()
        cure = ", then ".join(edit.text for edit in cures.cure(stack, known))
        lacks, present = faults[0].lacks, [type(layer) for _, layer in stack]
        if isinstance(lacks, type) and not any(
            declarations.provides(each, lacks) for each in (*known.values(), *present)
        ):
            cure = f"add a layer that lists them in `provides`{cure and f', or {cure}'}"
        for fault in faults:
            self.problems.error(places[fault.name], f"{fault.cause}{cure and f': {cure}'}")
            cure = ""
        if any(isinstance(fault.lacks, str) for fault in faults):
            for name, text in doubts.misspellings(stack):
                self.problems.error(places[name], text)

    def _make(self, draft: _Draft) -> Session | None:
        assert draft.layer is not None
        spec = draft.spec
        if appia.needs_tls(str(spec.layer)) and not draft.arguments.get("certificate"):
            text = f"`{spec.name}` uses TLS: set its `certificate`, `key` and `authority` (PEM)"
            self.problems.error(spec.where, text)
            return None
        what = f"`{spec.name}`"
        layer = values.construct(draft.layer, draft.arguments, what, spec.where, self.problems)
        return None if layer is None else Session(spec.name, layer, draft.share, draft.arguments)


def _lay_out(listed: declarations.Stack) -> _Layout:
    arranged, moves = validation.arrange(listed)
    surprises = [(name, str(move)) for name, move in moves.items() if not move.is_expected]
    warnings = [*surprises, *doubts.misspellings(listed), *doubts.useless(arranged)]
    has_transport = TRANSPORT in declarations.properties(arranged)
    return _Layout([name for name, _ in arranged], moves, warnings, has_transport)


def _likeness(sessions: list[Session]) -> Hashable | None:
    """What stacks that validate alike have in common. It is None unless all the layers are shipped
    ones, whose declarations depend on their settings alone, and all settings are plain values."""
    likeness = []
    for each in sessions:
        kind, settings = type(each.layer), each.arguments
        if not kind.__module__.startswith("layerkit.") or each.share is not None:
            return None
        if not {*map(type, settings.values())} <= {str, int, float, bool} or "secret" in settings:
            return None
        likeness.append((each.name, kind, tuple(settings.items())))
    return tuple(likeness)


def _distinct(specs: list[SessionSpec], problems: Problems) -> list[SessionSpec]:
    """A layer that stands twice gets a numbered second session: `meter`, then `meter-2`."""
    named: dict[str, SessionSpec] = {}
    for spec in specs:
        name, number = spec.name, 1
        while name in named:
            number += 1
            name = f"{spec.name}-{number}"
        if number > 1 and (spec.sharing != "private" or spec.layer != named[spec.name].layer):
            text = f"two sessions are named `{spec.name}`: give one another `session` name"
            problems.error(spec.where, text)
        named[name] = spec if number == 1 else attrs.evolve(spec, name=name)
    return list(named.values())


def _memory(channel: ChannelSpec) -> dict[str, Item]:
    """Appia's thresholds, which fall back on its `size`, as the application's buffer limits."""
    limits = {} if channel.memory is None else channel.memory.value
    pairs = (("inbox_bytes", "up_threshold"), ("backlog_bytes", "down_threshold"))
    found = ((ours, limits.get(theirs) or limits.get("size")) for ours, theirs in pairs)
    return {ours: item for ours, item in found if item is not None}
