"""The keyword arguments of `open`, and how its callbacks become those that `on` takes."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any, Protocol, TypedDict

import attrs

from layerkit import events
from layerkit.api import callbacks, node
from layerkit.api.callbacks import OnMessage
from layerkit.api.setup import Setup
from layerkit.kernel import Call, ConfigError, Event, Indication, Message
from layerkit.kernel.errors import PayloadError, nearest
from layerkit.wire import payload
from layerkit.wire.codec import pack

#: For each argument or method, the link property that it needs, the layer that gives that, and
#: a shipped stack with that layer.
_NEEDS = {
    **dict.fromkeys(["view", "meta", "on_view"], ("views", "presence", "cluster")),
    **dict.fromkeys(["request", "gather", "on_request"], ("requests", "rpc", "cluster")),
    **dict.fromkeys(["retain", "retract", "retained"], ("retention", "retain", "cluster")),
    "submit": ("view-synchrony", "group", "replicated"),
    "sync": ("durable", "state-machine", "durable"),
    "state": ("state-transfer", "state-transfer", "replicated"),
}


class State(Protocol):
    """What `state=` takes. Both methods run where `on_message` does, in their turn."""

    def snapshot(self) -> Any:
        """The state as a payload of any size. It is not changed until it has been read."""

    def restore(self, snapshot: Any) -> object: ...


class HandlerOptions(TypedDict, total=False):
    """The keyword arguments, besides `on_message`, that say what a channel calls."""

    #: A callback for each class of indication or call that the layers send up.
    on: Mapping[type[Any], Callable[[Any], object]] | None
    #: Called with each view, beginning with the present one.
    on_view: Callable[[events.View], object] | None
    #: Called with each request. What it returns is the reply.
    on_request: Callable[[Message], object] | None
    #: What `on_message` changes, and is given to the members that lack it.
    state: State | None


class MemberOptions(TypedDict, total=False):
    #: What the other members see of this one, in their views.
    meta: Any


class NodeOptions(node.NodeOptions, MemberOptions, total=False):
    """The keyword arguments of a `Node`."""


class ChannelOptions(node.StackOptions, MemberOptions, HandlerOptions, total=False):
    """The keyword arguments of a node's `open`."""


class OpenOptions(NodeOptions, HandlerOptions, total=False):
    """The keyword arguments of an `open` that makes a node too."""


def require(name: str, properties: Container[str]) -> None:
    """Raise `ConfigError` if a stack with these link properties does not offer `name`."""
    if name in _NEEDS and _NEEDS[name][0] not in properties:
        raise ConfigError(
            f"`{name}` needs the layer `{_NEEDS[name][1]}`, which this stack lacks: add it, or "
            f"use the stack `{_NEEDS[name][2]}`"
        )


def check_keywords(given: Iterable[str], options: type[Any]) -> None:
    valid = options.__annotations__
    for keyword in set(given) - set(valid):
        raise TypeError(f"unexpected keyword argument `{keyword}`{nearest(keyword, valid)}")


def check_callback(kind: Any, callback: object, *, can_await: bool) -> None:
    """Refuse what cannot be given to `on`."""
    if not isinstance(kind, type) or not issubclass(kind, Indication | Call):
        raise ConfigError(f"`on` takes a subclass of Indication or of Call, not {kind!r:.80}")
    if callback is None:
        raise ConfigError(f"the callback for {kind.__name__} must be a function, not None")
    callbacks.check(f"on[{kind.__name__}]", callback, can_await=can_await)


def read_setup(
    on_message: OnMessage | None, options: Mapping[str, Any], node_meta: Any, *, can_await: bool
) -> Setup:
    """Check the callbacks among `options`. The node's `meta` applies unless they have one."""
    on_view, on_request, state, meta = map(options.get, ("on_view", "on_request", "state", "meta"))
    named = {"on_message": on_message, "on_view": on_view, "on_request": on_request}
    for name, callback in named.items():
        callbacks.check(name, callback, can_await=can_await)
    on: list[tuple[type[Event], Callable[[Any], object]]] = []
    if on_view is not None:
        on.append((events.NewView, _view_callback(on_view)))
    if on_request is not None:
        on.append((events.IncomingRequest, lambda call: on_request(call.message)))
    if state is not None:
        _check_state(state, on_message, can_await=can_await)
        on.append((events.TakeSnapshot, lambda call: state.snapshot()))
        on.append((events.Restore, lambda call: state.restore(call.snapshot)))
    if not isinstance(given := options.get("on") or {}, Mapping):
        raise ConfigError("`on` maps classes to callbacks, as in on={Trust: print}")
    for kind, callback in given.items():
        check_callback(kind, callback, can_await=can_await)
        on.append((kind, callback))
    used = [name for name, value in options.items() if value is not None]
    introduction = _encode_meta(node_meta if meta is None else meta)

    def check(properties: Container[str]) -> None:
        for name in used:
            require(name, properties)

    return Setup(on_message, tuple(on), lambda: [events.Introduce(introduction)], check)


def _view_callback(on_view: Callable[[events.View], object]) -> Callable[[events.NewView], object]:
    is_first = True

    def show(event: events.NewView) -> object:
        nonlocal is_first
        view, was_first, is_first = event.view, is_first, False
        return on_view(
            attrs.evolve(view, joined=tuple(view.members), left=()) if was_first else view
        )

    vars(show)["passes_on"] = "View"
    return show


def _check_state(state: Any, on_message: OnMessage | None, *, can_await: bool) -> None:
    for name in ("snapshot", "restore"):
        if isinstance(state, type) or not callable(getattr(state, name, None)):
            raise ConfigError("state: give an object with `snapshot()` and `restore(snapshot)`")
        callbacks.check(f"state.{name}", getattr(state, name), can_await=can_await)
    if on_message is None:
        raise ConfigError("`state` needs `on_message`, which applies each message to it")


def _encode_meta(given: Any) -> bytes:
    try:
        data = pack(payload.snapshot({} if given is None else given))
    except PayloadError as error:
        raise ConfigError(f"meta: {str(error).partition('. ')[0]}") from None
    if len(data) > (limit := events.Introduce.MAX_SIZE):
        raise ConfigError(f"meta: it has {len(data)} bytes, and may have {limit} at most")
    return data
