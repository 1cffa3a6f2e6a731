"""The headers of the last messages that passed through a node."""

from __future__ import annotations

from collections import deque
from typing import Any

import attrs

from layerkit.kernel import Context, Event, Message, Scope, Sendable
from layerkit.kernel.bound_channel import Place
from layerkit.kernel.layer import handler_name
from layerkit.kernel.routing import DOWN, UP
from layerkit.kernel.schema import per_class

#: Messages that are kept.
MAX_RECENT = 200
#: What is kept of one header: the characters of a text, the entries of a list, and its depth.
MAX_TEXT, MAX_PARTS, MAX_DEPTH = 256, 16, 2
#: Places in a stack about which it is remembered whether they are an end of it.
MAX_PLACES = 4096

_UNSHOWN = {"payload", *(field.name for field in attrs.fields(Sendable))}


class Recent:
    """An `Observer`. It notes each message at both ends of the stack, and where it is dropped.
    Payloads are left out, and so is control traffic."""

    def __init__(self) -> None:
        self.entries: deque[dict[str, Any]] = deque(maxlen=MAX_RECENT)
        self._actions: dict[tuple[Place, int, type], str | None] = {}

    def handling(self, ctx: Place, direction: int, event: Event) -> None:
        place = ctx, direction, type(event)
        try:
            action = self._actions[place]
        except KeyError:
            if len(self._actions) >= MAX_PLACES:
                self._actions.clear()
            action = self._actions[place] = _action(*place)
        if action is not None:
            self._note(ctx, action, event)

    def dropped(self, scope: Scope, event: Event | None, reason: str) -> None:
        if isinstance(event, Sendable) and not event.is_control:
            self._note(scope, f"dropped by {scope.name}: {reason}", event)

    def _note(self, scope: Scope, action: str, event: Any) -> None:
        self.entries.append(
            {
                "time": scope.wall_time,
                "channel": scope.channel if isinstance(scope, Context) else None,
                "action": action,
                "event": type(event).__name__,
                "source": event.source,
                "to": event.to,
                "fields": {
                    name: _brief(getattr(event, name, None)) for name in _fields(type(event))
                },
                "headers": _brief(event.header_stack, MAX_DEPTH + 1),
            }
        )


def _action(ctx: Place, direction: int, kind: type) -> str | None:
    """What it means that this session meets this kind of event, if it is at an end."""
    if not issubclass(kind, Sendable) or kind.is_control:
        return None
    stack = ctx.bound.contexts
    behind = stack[1 : ctx.position] if direction == DOWN else stack[ctx.position + 1 : -1]
    first = not any(handler_name(type(each.session.layer), kind, direction) for each in behind)
    if direction == UP:
        return "reached app" if ctx.position == 0 else "received" if first else None
    if first and issubclass(kind, Message):
        return "sent"
    return "transmitted" if ctx is stack[-1] else None


@per_class
def _fields(kind: type) -> list[str]:
    return [field.name for field in attrs.fields(kind) if field.repr and field.name not in _UNSHOWN]


def _brief(value: Any, depth: int = MAX_DEPTH) -> Any:
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, str):
        return value if len(value) <= MAX_TEXT else f"({len(value)} characters)"
    if isinstance(value, bytes):
        return f"({len(value)} bytes)"
    if isinstance(value, list | tuple) and depth and len(value) <= MAX_PARTS:
        return [_brief(each, depth - 1) for each in value]
    return f"({type(value).__name__})"
