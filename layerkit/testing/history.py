"""What one member of a group saw and did, as the checks on groups read it."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any

import attrs

from layerkit.events import View
from layerkit.kernel import Message


@attrs.frozen
class Sent:
    payload: Hashable


@attrs.frozen
class Delivered:
    payload: Hashable
    view: View


@attrs.frozen
class Restored:
    """The member was given the state, which is the payloads that had been applied to it."""

    payloads: tuple[Hashable, ...]


Step = View | Sent | Delivered | Restored


@attrs.define(eq=False)
class History:
    """Stands in for the application of one incarnation of one member, and records what happens.

        history = History("a")
        channel = layerkit.open("replicated", meta=history.name, state=history,
                                on_view=history.on_view, on_message=history.on_message)
        channel.send(history.sending("a1"))

    Give each incarnation its own `name` as its `meta`, and each message its own text or number.
    """

    name: str
    steps: list[Step] = attrs.Factory(list)
    #: False once it has crashed or closed.
    is_alive: bool = True
    #: Its state: every payload that has been applied, here or before a restore.
    applied: list[Hashable] = attrs.Factory(list)

    def sending(self, payload: Any) -> Any:
        self.steps.append(Sent(payload))
        return payload

    def on_view(self, view: View) -> None:
        self.steps.append(view)

    def on_message(self, message: Message) -> int:
        self.steps.append(Delivered(message.payload, message.view))
        self.applied.append(message.payload)
        return len(self.applied)

    def snapshot(self) -> Any:
        return self.applied

    def restore(self, snapshot: Any) -> None:
        self.steps.append(Restored(tuple(snapshot)))
        self.applied = list(snapshot)

    @property
    def views(self) -> list[View]:
        return [step for step in self.steps if isinstance(step, View)]

    @property
    def sent(self) -> list[Hashable]:
        return [step.payload for step in self.steps if isinstance(step, Sent)]

    @property
    def delivered(self) -> list[Delivered]:
        return [step for step in self.steps if isinstance(step, Delivered)]

    def transitions(self) -> Iterator[tuple[View, list[Hashable], View]]:
        """Each view with the next, and what was delivered in it, unless a restore came between.
        A primary's last messages are its own, even if they come after a view that is none."""
        view: View | None = None
        between: list[Hashable] = []
        for step in self.steps:
            if isinstance(step, View):
                if view is not None:
                    yield view, between, step
                view, between = step, []
            elif isinstance(step, Delivered) and view and step.view.epoch == view.epoch:
                between.append(step.payload)
            elif isinstance(step, Restored):
                view = None
