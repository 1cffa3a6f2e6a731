"""Changes the parameters of a channel's sessions while they run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs

from layerkit.kernel import ChannelClosed, Layer
from layerkit.kernel.bound_channel import BoundChannel, Place
from layerkit.kernel.errors import nearest
from layerkit.kernel.layer import as_tuple

from . import tree, values
from .formats.yaml import read_settings
from .problems import Problems, Where

_WHERE = Where("configure")


@attrs.frozen
class Configured:
    """An entry of the monitor's history."""

    session: str
    shown: dict[str, str]

    def __str__(self) -> str:
        return ", ".join(f"{self.session}.{name} = {value}" for name, value in self.shown.items())


def configure(channel: BoundChannel, settings: Mapping[str, Any]) -> None:
    """Make all of these changes, or raise `ConfigError` and make none."""
    if channel.closed:
        raise ChannelClosed(f"the channel `{channel.name}` is closed")
    problems, places = Problems(), {ctx.name: ctx for ctx in channel.listed}
    given = tree.from_python(settings, _WHERE).entries("the settings", problems)
    changes = []
    for name, item in read_settings(given, problems).items():
        if (ctx := places.get(name)) is None:
            problems.error(_WHERE, f"there is no session `{name}` to set{nearest(name, places)}")
        elif changed := values.read_arguments(
            type(ctx.session.layer), item.value, f"`{name}`", problems
        ):
            changes.append((ctx, changed, _checked_twin(ctx, changed, problems)))
    problems.check()
    for ctx, changed, twin in changes:
        _assign(ctx, changed, twin)
    for ctx, _, _ in changes:
        own = ctx.session.own or ctx
        own.soon(ctx.session.layer.on_configure, own)


def _checked_twin(ctx: Place, changed: dict[str, Any], problems: Problems) -> Layer | None:
    """A new instance with the changes, which has passed the layer's own checks."""
    layer, what = ctx.session.layer, f"`{ctx.name}`"
    known = values.parameters(type(layer))
    if fixed := [name for name in changed if not known[name].live]:
        live = ", ".join(f"`{name}`" for name, each in known.items() if each.live)
        hint = f"; {live} can" if live else ""
        for name in fixed:
            problems.error(_WHERE, f"`{name}` of {what} cannot change while it runs{hint}")
        return None
    twin = values.construct(type(layer), _current(layer) | changed, what, _WHERE, problems)
    if twin is not None and _promises(twin, ctx.below) != _promises(layer, ctx.below):
        problems.error(_WHERE, f"that would change what {what} promises or needs")
    return twin


def _current(layer: Any) -> dict[str, Any]:
    fields = attrs.fields(type(layer))
    return {field.alias: getattr(layer, field.name) for field in fields if field.init}


def _promises(layer: Layer, below: frozenset[str]) -> tuple[object, ...]:
    """What was checked, or worked out once, when the stack opened."""
    return layer.link_properties(below), as_tuple(layer.link_needs()), layer.payload_limit(2**40)


def _assign(ctx: Place, changed: dict[str, Any], twin: Any) -> None:
    session = ctx.session
    for field in attrs.fields(type(twin)):
        if field.alias in changed:  # The twin has run the converters and validators.
            object.__setattr__(session.layer, field.name, getattr(twin, field.name))
    session.configured |= changed
    if ctx.bound.node.observer is not None:
        entry = Configured(session.name, values.shown(type(twin), changed))
        for each in session.contexts:
            each.bound.board.history.append((ctx.wall_time, entry))
